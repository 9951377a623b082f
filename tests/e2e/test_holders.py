"""Grants as the native door gives and takes them: breaks, questions, leases and stopping."""

import signal

import pytest

import native as n
from harness import wait_until
from native import JUST_OPENED, Op, refused

SHORT_LEASE = ("--set", "session-lease=500ms")


def expect_break(holder, held, to):
    notice = holder.notice()
    assert (notice.kind, notice.held, notice.to) == (n.BREAK, held, to)
    return notice


def test_an_open_waits_for_the_write_back(client, other):
    held = client.open("f", rights=n.BATCH)
    assert (held.rights, held.flags) == (n.BATCH, n.NAME_IS_COVERED)
    waiting = other.park(Op.open("f", rights=n.BATCH), Op.read(JUST_OPENED))
    notice = expect_break(client, n.BATCH, n.LEVEL2)
    assert (notice.file, notice.key, notice.needs_answer) == (held.attr.id, 1, True)
    client.run(Op.write(held, 0, b"kept back", write_back=held.sequence), slot=n.SLOTS)
    with refused("invalid"):
        client.ack(notice, keep=n.BATCH)
    assert other.is_waiting(waiting)
    client.run(Op.ack(notice), slot=n.SLOTS)
    opened, data = other.results(waiting)
    assert (opened.rights, opened.attr.size, data) == (n.LEVEL2, 9, b"kept back")
    with refused("no-break"):
        client.ack(notice)


def test_a_change_waits_until_level2_is_confirmed(server, client, other):
    for i, change in enumerate([
        lambda name: Op.write(name, 0, b"new"),
        lambda name: Op.open(name, disposition=n.OVERWRITE),
        lambda name: Op.change_space(name, n.RESIZE, 1),
        lambda name: Op.copy(name, 0, 1, name, 9),
        lambda name: Op.set_attr(name, mode=0o600),
        lambda name: Op.set_xattr(name, "user.a", b""),
        lambda name: Op.link(name, "linked"),
        lambda name: Op.rename(name, "renamed"),
        lambda name: Op.rename("linked", name, True),
        lambda name: Op.remove(name),
    ]):
        name = str(i)
        (server.root / name).write_bytes(b"old")
        held = client.open(name, rights=n.LEVEL2)
        other.run(Op.read(name), Op.stat(name))
        assert client.is_quiet()
        waiting = other.park(change(name))
        notice = expect_break(client, n.LEVEL2, n.NONE)
        assert (server.root / name).stat().st_ctime_ns == held.attr.changed
        client.ack(notice)
        other.results(waiting)
        client.close(held)


def test_only_another_key_breaks(client):
    held = client.open("f", rights=n.BATCH)
    client.run(Op.write("f", 0, b"x"), Op.open("f"), Op.stat("f"), Op.rename("f", "g"))
    assert client.is_quiet()
    waiting = client.park(Op.read("g"), key=2)
    client.ack(expect_break(client, n.BATCH, n.LEVEL2))
    assert client.results(waiting) == [b"x"] == client.run(Op.read(held), key=0)


def test_a_directory_holder_hears_of_new_entries(client, other):
    assert client.open("", n.READ, rights=n.LEVEL2).rights == n.LEVEL2
    waiting = other.park(Op.mkdir("d"))
    assert client.list("").entries == []
    client.ack(expect_break(client, n.LEVEL2, n.NONE))
    other.results(waiting)


def test_moving_a_directory_breaks_the_handles_below_it(client, other):
    client.run(Op.mkdir("a"), Op.mkdir("a/b"), Op.open("beside", rights=n.BATCH))
    below = client.open("a/b/f", rights=n.BATCH)
    waiting = other.park(Op.rename("a", "z"))
    notice = expect_break(client, n.BATCH, n.NONE)
    assert notice.file == below.attr.id
    client.ack(notice)
    other.results(waiting)
    assert client.is_quiet()


def test_a_stat_asks_the_writer(client, other):
    held = client.open("f", rights=n.BATCH)
    assert [entry.size_may_lag for entry in other.list("").entries] == [True]
    assert other.open("f", 0).flags == n.SIZE_MAY_LAG
    waiting = other.park(Op.stat("f"))
    question = client.notice()
    assert (question.kind, question.file) == (n.ASK_SIZE, held.attr.id)
    client.report_size(question, 1234, 5678)
    attr, = other.results(waiting)
    assert (attr.size, attr.modified, attr.version) == (1234, 5678, 0)
    waiting = other.park(Op.stat("f"))
    client.report_size(client.notice())
    assert other.results(waiting)[0].size == 0
    client.write(held, 0, b"still mine", write_back=held.sequence)


def test_a_stat_that_needs_a_worker_asks_only_once(server, client, other, mount_tmpfs):
    mount_tmpfs(server.root / "mounted")
    client.open("mounted/f", rights=n.BATCH)
    waiting = other.park(Op.stat(other.open("mounted/f", 0)))
    client.report_size(client.notice(), 7)
    wait_until(lambda: not other.is_waiting(waiting) or not client.is_quiet())
    assert client.is_quiet() and other.results(waiting)[0].size == 7


def test_an_overwrite_that_will_not_wait_still_follows_the_write_back(server, client, other):
    held = client.open("f", rights=n.BATCH)
    opened = other.open("f", disposition=n.OVERWRITE, flags=n.COMPLETE_IF_OPLOCKED)
    assert opened.flags & n.BREAK_IN_PROGRESS
    waiting = [other.park(Op.write(opened, 0, b"new")), other.park(Op.await_breaks(opened))]
    client.run(Op.write(held, 0, b"older and longer", write_back=held.sequence),
               Op.ack(expect_break(client, n.BATCH, n.NONE)))
    for xid in waiting:
        other.results(xid)
    assert (server.root / "f").read_bytes() == b"new"


def test_closing_answers_a_break_and_lifts_the_share_mode(client, other):
    held = client.open("f", share=0, rights=n.BATCH)
    with refused("batch-break-underway"):
        other.open("f", flags=n.COMPLETE_IF_OPLOCKED)
    waiting = other.park(Op.open("f", rights=n.BATCH))
    client.ack(client.notice(), n.NONE, close_pending=True)
    assert other.is_waiting(waiting)
    client.close(held)
    assert other.results(waiting)[0].rights == n.BATCH


def test_cancel(server, client, other):
    client.open("f", rights=n.BATCH)
    first, second = other.park(Op.mkdir("d"), Op.write("f", 0, b"x")), other.park(Op.read("f"))
    other.cancel(first)
    reply = other.reply(first)
    assert (reply.status, len(reply.results)) == ("cancelled", 1)
    other.cancel(first)
    assert other.is_waiting(second)
    client.ack(client.notice())
    assert other.results(second) == [b""]


def test_a_waiter_that_dies_leaves_the_queue(server, client, other):
    client.open("f", rights=n.BATCH)
    other.park(Op.remove("f"))
    with server.watch() as events:
        other.hang_up()
        events.expect("logout")
    client.ack(client.notice())
    assert server.admin("status")["waiting"] == 0 and (server.root / "f").exists()


def test_an_acknowledgement_gets_past_full_slots(client):
    client.open("f", rights=n.BATCH)
    waiting = [client.park(Op.read("f"), key=2) for _ in range(n.SLOTS)]
    client.run(Op.ack(client.notice()), slot=n.FIRST_RECOVERY_SLOT - 1)
    assert all(client.results(xid) == [b""] for xid in waiting)


def test_a_silent_holder_loses_its_grant_and_keeps_its_handle(start_server, connect):
    server = start_server(*SHORT_LEASE)
    other, holder = connect(server), connect(server)
    held = holder.open("f", rights=n.BATCH)
    other.write("f", 0, b"newer")
    notice = expect_break(holder, n.BATCH, n.NONE)
    assert holder.notice().kind == n.REVOKED
    with refused("no-break"):
        holder.ack(notice)
    with refused("revoked"):
        holder.write(held, 0, b"older", write_back=held.sequence)
    assert holder.read(held) == b"newer"
    assert holder.open("g", rights=n.BATCH).rights == n.NONE

    assert holder.renew() == ("ok", held.term + 1)
    again = holder.open("f", rights=n.BATCH)
    assert (again.rights, again.term) == (n.BATCH, held.term + 1)
    with refused("revoked"):
        holder.write(held, 0, b"older", write_back=held.sequence)


def test_renewing_does_not_put_off_a_break(start_server, connect):
    server = start_server(*SHORT_LEASE, "--set", "break-timeout=50ms")
    other, holder = connect(server), connect(server)
    holder.open("f", rights=n.LEVEL2)
    waiting = other.park(Op.write("f", 0, b"x"))
    wait_until(lambda: holder.renew()[0] == "overdue")
    assert other.is_waiting(waiting)
    wait_until(lambda: holder.renew() == ("ok", 2))
    other.results(waiting)


def test_a_plain_oplock_is_revoked_at_the_break_timeout(start_server, connect):
    server = start_server("--set", "break-timeout=50ms")
    holder = connect(server)
    held = holder.open("f", rights=n.LEVEL1, flags=n.PLAIN_OPLOCK)
    connect(server).open("f")
    notice = expect_break(holder, n.LEVEL1, n.LEVEL2)
    assert holder.notice().kind == n.REVOKED
    with refused("no-break"):
        holder.ack(notice)
    assert holder.renew() == ("ok", held.term)


def test_a_lapsed_client_loses_only_the_handles_in_the_way(start_server, connect):
    server = start_server(*SHORT_LEASE)
    sleeper = connect(server)
    harmless, in_the_way = sleeper.open("f", n.READ), sleeper.open("f", n.READ, share=n.READ)
    wait_until(lambda: server.admin("clients")[0]["lapsed"])
    with refused("sharing-violation"):
        sleeper.open("f", n.WRITE)
    connect(server).open("f", n.WRITE)
    assert sleeper.read(harmless) == b""
    with refused("bad-handle"):
        sleeper.read(in_the_way)


def test_a_holder_that_dies_on_the_unix_socket_is_gone_at_once(start_server, connect):
    server = start_server("--set", "session-lease=1h")
    holder, other = connect(server, local=True), connect(server)
    holder.open("f", share=0, rights=n.BATCH)
    waiting = other.park(Op.open("f", rights=n.BATCH))
    holder.hang_up()
    assert other.results(waiting)[0].rights == n.BATCH


def test_a_holder_cut_off_by_the_network_keeps_its_grant_for_its_lease(start_server, connect):
    server = start_server("--set", "session-lease=1s")
    other, holder = connect(server), connect(server)
    holder.open("f", share=0, rights=n.BATCH)
    holder.hang_up()
    waiting = other.park(Op.open("f"))
    assert other.is_waiting(waiting)
    other.results(waiting)
    wait_until(lambda: [row["id"] for row in server.admin("clients")] == [other.session.id])


@pytest.mark.threaded
def test_stopping_recalls_what_is_unwritten(server, client):
    held = client.open("f", rights=n.BATCH)
    server.process.send_signal(signal.SIGTERM)
    notice = expect_break(client, n.BATCH, n.NONE)
    assert client.open("g", n.ALL, rights=n.BATCH, flags=n.TEMPORARY).rights == n.NONE
    client.write(held, 0, b"last words", write_back=held.sequence)
    client.send(Op.ack(notice))
    server.wait()
    assert [path.read_bytes() for path in server.root.iterdir()] == [b"last words"]
    assert not list(server.state.glob("*.sock"))


@pytest.mark.parametrize("lease", ["500ms", "1h"])
def test_stopping_gives_up_after_a_lease_or_a_second_signal(start_server, connect, lease):
    server = start_server("--set", f"session-lease={lease}")
    other, holder = connect(server), connect(server)
    holder.open("f", rights=n.BATCH)
    server.process.send_signal(signal.SIGTERM)
    holder.notice()
    if lease == "1h":
        other.park(Op.read("f"))
        server.process.send_signal(signal.SIGINT)
    server.wait()
    holder.wait_for_end()
