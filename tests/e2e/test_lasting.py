"""Lasting grants on the wire: how they are got, what breaks them, and how they end."""

import os
import signal
import stat
from concurrent.futures import ThreadPoolExecutor

import pytest

import native as n
import smb2 as s
from harness import SANITIZER, need_root, run, wait_until
from native import JUST_OPENED, Name, Op, refused

R, RH, RWH = n.LEVEL2, n.READ_HANDLE, n.BATCH
URGENT = n.SLOTS
NOBODY = 65534


@pytest.fixture
def file(server):
    (server.root / "f").write_bytes(b"old")
    return "f"


def expect_break(holder, held, to):
    notice = holder.notice()
    assert (notice.kind, notice.held, notice.to, notice.needs_answer) == (n.BREAK, held, to, True)
    return notice


def open_lasting(name, access=n.READ | n.WRITE, rights=RWH, **options):
    return Op.open(name, access, rights=rights, flags=n.LASTING, **options)


def open_under_grant(target):
    return Op.open(target, n.READ, disposition=n.OPEN, flags=n.UNDER_GRANT | n.LASTING)


def held(client, target):
    return client.acquire(target, n.NONE).rights


def idle_grants(server):
    return server.admin("status")["grants_without_opens"]


def test_every_type_of_file_can_be_held_and_only_h_takes_a_descriptor(server, client, file):
    client.run(Op.mkdir("d"), Op.symlink("l", "f"), Op.mknod("p", stat.S_IFIFO | 0o600))
    got = client.run(*(Op.acquire(name, RWH, room=9) for name in ("f", "d", "l", "p", "")))
    assert [(one.rights, one.data) for one in got] == [(RH, b"old")] + [(R, b"")] * 4
    status = server.admin("status")
    assert (status["grants"], status["opens"], status["descriptors"]) == (5, 0, 1)
    assert status["grants_without_opens"] == 5 == server.admin("clients")[0]["grants_without_opens"]
    assert "grants" in run("tenurectl", "--state", server.state, "clients").stdout.lower()


@pytest.mark.parametrize("change", [
    Op.write("f", 0, b"new"), Op.open("f", disposition=n.OVERWRITE), Op.set_attr("f", mode=0o600),
    Op.change_space("f", n.RESIZE, 1), Op.set_xattr("f", "user.a", b""), Op.link("f", "linked"),
    Op.rename("f", "renamed"), Op.rename("g", "f", True), Op.remove("f"),
])
def test_a_change_waits_for_the_confirmation(server, client, other, file, change):
    other.open("g")
    got = client.acquire(file)
    other.run(Op.read(file), Op.stat(file), Op.open(file), Op.acquire(file, waits=True))
    assert client.is_quiet()
    waiting = other.park(change)
    notice = expect_break(client, RH, n.NONE)
    assert notice.file == got.attr.id and notice.sequence > got.sequence
    assert (server.root / file).stat().st_ctime_ns == got.attr.changed
    client.run(Op.ack(notice), slot=URGENT)
    other.results(waiting)


@pytest.mark.parametrize("change", [
    Op.open("d/new"), Op.mkdir("d/new"), Op.symlink("d/new", "x"), Op.link("f", "d/new"),
    Op.mknod("d/new", stat.S_IFSOCK), Op.remove("d/e"), Op.rename("d/e", "e"),
    Op.rename("f", "d/new"),
])
def test_a_change_of_entries_breaks_the_directory(client, other, file, change):
    other.run(Op.mkdir("d"), Op.mkdir("d/e"))
    directory = client.acquire("d")
    waiting = other.park(change)
    notice = expect_break(client, R, n.NONE)
    assert notice.file == directory.attr.id
    client.ack(notice)
    other.results(waiting)


def test_the_holders_own_changes_break_nothing(client, file):
    root, got = client.run(Op.acquire(""), Op.acquire(file))
    client.run(Op.mkdir("d"), Op.acquire("d"), Op.open("d/new"), Op.close(JUST_OPENED),
               Op.write(got.attr.id, 0, b"new"), Op.set_attr(got.attr.id, mode=0o600),
               Op.link(got.attr.id, Name("g", root.attr.id)), Op.rename("g", "d/new", True),
               Op.remove("f"), Op.rename("d", "e"))
    assert client.is_quiet()
    assert [held(client, target) for target in ("", "e", got.attr.id)] == [R, R, RH]


def test_neither_an_entrys_change_nor_an_ancestors_move_breaks(client, other):
    other.run(Op.mkdir("a"), Op.mkdir("a/b"), Op.open("a/b/busy"), Op.close(JUST_OPENED))
    directory, opened = client.run(Op.acquire("a/b"), open_lasting("a/b/mine"))
    other.run(Op.open("a/b/busy"), Op.write(JUST_OPENED, 0, b"x"), Op.close(JUST_OPENED),
              Op.set_attr("a/b/busy", mode=0o600), Op.rename("a", "z"))
    assert client.is_quiet()
    assert [held(client, got.attr.id) for got in (directory, opened)] == [R, RWH]


def test_the_last_close_takes_only_the_write_right(client, other):
    first, second = client.run(open_lasting("f"), open_lasting("f"))
    third = client.acquire(first.attr.id)
    assert (first.rights, second.rights, third.rights) == (RWH, RWH, RWH)
    assert first.sequence < second.sequence < third.sequence
    client.close(first)
    for report in first, second, third:
        client.write(second, 0, b"x", write_back=report.sequence)
    client.close(second)
    assert other.read("f") == b"x" and client.is_quiet() and held(client, "f") == RH
    with refused("revoked"):
        client.write("f", 0, b"y", write_back=third.sequence)


def test_acquiring_asks_a_writer_and_waiting_breaks_it(client, other):
    opened, = client.run(open_lasting("f"))
    waiting = other.park(Op.acquire("f", room=99))
    client.report_size(client.notice(), 4)
    got, = other.results(waiting)
    assert (got.rights, got.flags, got.attr.size, got.attr.version) == (n.NONE, 0, 4, 0)
    waiting = other.park(Op.acquire("f", waits=True, room=99))
    client.run(Op.write(opened, 0, b"kept", write_back=opened.sequence),
               Op.ack(expect_break(client, RWH, RH)), slot=URGENT)
    got, = other.results(waiting)
    assert (got.rights, got.flags, got.data) == (RH, n.HAS_CONTENTS, b"kept")


def test_a_waiting_acquire_takes_its_turn_after_a_change(server, connect, client, other, file):
    reader = connect(server)
    client.acquire(file)
    writing = other.park(Op.write(file, 0, b"new"))
    assert reader.acquire(file).rights == n.NONE
    reading = reader.park(Op.acquire(file, waits=True, room=3))
    notice = client.notice()
    own = client.acquire(file, waits=True)
    assert (own.flags, own.sequence) == (n.GRANT_IS_BREAKING, notice.sequence)
    client.ack(notice)
    other.results(writing)
    got, = reader.results(reading)
    assert (got.rights, got.data) == (RH, b"new")


def test_under_mandatory_locks_only_a_waiting_acquire_gets_a_grant(smb_server, smb, connect):
    client = connect(smb_server)
    smb.put("f", b"0123")
    smb.lock(smb.create("f"), 0, 1)
    assert client.acquire("f").rights == client.list("", with_grants=True).entries[0].rights == 0
    got = client.acquire("f", waits=True, room=9)
    assert (got.rights, got.flags, got.data) == (R, n.HAS_LOCKS, b"")


def test_an_smb_write_waits_for_the_confirmation(smb_server, smb, connect):
    client = connect(smb_server)
    smb.put("f", b"old")
    opened = smb.create("f")
    client.acquire("f")
    writing = smb.park(s.Op.write(opened, 0, b"new"))
    client.ack(expect_break(client, RH, n.NONE))
    smb.result(writing)
    assert client.acquire("f", room=3).data == b"new"


@pytest.mark.parametrize("is_open", [False, True])
def test_denying_reading_first_hears_of_the_opens_under_the_grant(client, other, file, is_open):
    got = client.acquire(file)
    waiting = other.park(Op.open(file, share=n.WRITE))
    notice = expect_break(client, RH, R)
    client.run(*[open_under_grant(got.attr.id)] * is_open, Op.ack(notice), slot=URGENT)
    assert other.reply(waiting).status == ("sharing-violation" if is_open else "ok")
    assert client.acquire(file).rights == (RH if is_open else R)


def test_an_open_under_the_grant_keeps_a_removed_file(client, other, file):
    got = client.acquire(file)
    waiting = other.park(Op.remove(file))
    opened, _ = client.run(open_under_grant(got.attr.id), Op.ack(client.notice()), slot=URGENT)
    assert other.results(waiting)[0].links == 0
    client.run(Op.set_attr(opened, mode=0o600), Op.set_xattr(opened, "user.a", b"1"))
    again, value, attr = client.run(Op.acquire(opened, waits=True, room=9),
                                    Op.get_xattr(opened, "user.a"), Op.stat(opened))
    assert (again.rights, again.data, value) == (RH, b"old", b"1")
    assert (attr.links, stat.S_IMODE(attr.mode)) == (0, 0o600)
    with refused("stale"):
        client.acquire(got.attr.id)


def test_an_open_under_the_grant_only_reads_and_gains_nothing(client, file):
    assert client.open(file, n.READ, disposition=n.OPEN, rights=RWH,
                       flags=n.UNDER_GRANT).rights == n.NONE
    for options in {"access": n.WRITE}, {"share": n.READ}, {"disposition": n.OPEN_IF}:
        with refused("invalid"):
            client.open(file, **{"access": n.READ, "disposition": n.OPEN, **options},
                        flags=n.UNDER_GRANT)


def test_a_writer_clears_away_only_those_who_have_nothing_open(client, other, file):
    client.acquire(file)
    waiting = other.park(open_lasting(file))
    client.ack(expect_break(client, RH, n.NONE))
    opened, = other.results(waiting)
    assert opened.rights == RWH
    other.close(opened)
    client.run(open_lasting(file, n.READ, RH))
    assert other.run(open_lasting(file))[0].rights == RH and client.is_quiet()


def test_share_modes_earn_caching(client, other, file):
    reading, = client.run(open_lasting(file, n.READ, R, share=n.READ))
    assert reading.rights == R
    client.close(reading)
    waiting = other.park(open_lasting(file, n.READ, n.LEVEL1, share=0))
    client.ack(expect_break(client, R, n.NONE))
    assert other.results(waiting)[0].rights == n.LEVEL1


def test_the_handle_right_is_shown_only_to_who_may_read(start_server, connect):
    need_root("run the server as another user")
    client = connect(start_server(owner=NOBODY))
    opened, = client.run(open_lasting("f"))
    client.run(Op.write(opened, 0, b"secret"), Op.close(opened), Op.set_attr("f", mode=0o200))
    got, page = client.run(Op.acquire("f", room=9), Op.list("", with_grants=True))
    assert (got.rights, got.data, page.entries[0].rights) == (R, b"", R)
    assert client.run(open_lasting("f", n.WRITE))[0].rights == n.LEVEL1


def test_a_listing_grants_and_reports_all_that_is_held(client, other, file):
    other.run(Op.mkdir("d"), open_lasting("theirs"))
    mine, = client.run(open_lasting("mine"))
    directory, page = client.run(Op.acquire(""), Op.list("", with_grants=True))
    entries = {entry.name: entry for entry in page.entries}
    assert {name: (entry.rights, entry.size_may_lag) for name, entry in entries.items()} == {
        "f": (R, False), "d": (R, False), "mine": (RWH, False), "theirs": (n.NONE, True)}
    assert entries["mine"].sequence > mine.sequence and page.term == directory.term
    assert client.read(entries["f"].attr.id) == b"old"
    waiting = other.park(Op.write(file, 0, b"new"))
    client.ack(expect_break(client, R, n.NONE))
    other.results(waiting)


def test_a_full_chain_brings_the_files_that_fit(server, client):
    for size in range(n.MAX_STEPS):
        (server.root / str(size)).write_bytes(b"x" * size)
    root = client.stat("").id
    got = client.run(*(Op.acquire(Name(str(size), root), room=20) for size in range(n.MAX_STEPS)))
    assert [(one.flags, one.data) for one in got] == [
        (n.HAS_CONTENTS, b"x" * size) if size <= 20 else (0, b"") for size in range(n.MAX_STEPS)]
    client.run(*(Op.release(one.attr.id, one.sequence) for one in got), slot=URGENT)
    assert server.admin("status")["grants"] == 0


def test_a_release_yields_to_a_later_report_or_break(client, other, file):
    first, second = client.run(Op.acquire(file), Op.acquire(file))
    client.run(Op.release(first.attr.id, first.sequence), Op.release(n.Id(1, 2, 3), 4))
    waiting = other.park(Op.write(file, 0, b"new"))
    client.release(second.attr.id, second.sequence)
    assert other.is_waiting(waiting)
    notice = expect_break(client, RH, n.NONE)
    client.ack(notice)
    other.results(waiting)
    assert client.acquire(file).sequence > notice.sequence


def test_acquiring_needs_a_key_and_known_rights(client, file):
    for step, key in ((Op.acquire(file), 0), (Op.list("", with_grants=True), 0),
                      (Op.acquire(file, 8), 1),
                      (Op.open(file, flags=n.LASTING | n.PLAIN_OPLOCK), 1)):
        with refused("invalid"):
            client.run(step, key=key)


def test_grants_without_opens_are_limited(start_server, connect):
    server = start_server("--set", "grants-per-client=2")
    client = connect(server)
    for name in "abc":
        (server.root / name).touch()
    a, b, c = client.run(*(Op.acquire(name, waits=True) for name in "abc"))
    assert (a.rights, b.rights, c.rights, held(client, "a")) == (RH, RH, n.NONE, RH)
    opened, _ = client.run(open_lasting("c"), Op.close(JUST_OPENED))
    assert opened.rights == RWH
    client.run(Op.ack(expect_break(client, RH, n.NONE)), Op.release(b.attr.id, b.sequence))
    assert sorted(entry.rights for entry in client.list("", with_grants=True).entries) == [0, R, RH]
    assert idle_grants(server) == 2


@pytest.mark.parametrize("keys", [2, 20])
def test_every_holder_of_a_file_is_broken(server, client, other, file, keys):
    for key in range(keys + 1):
        got, = client.run(Op.acquire(file), key=key + 1)
    client.run(Op.release(got.attr.id, got.sequence), key=keys + 1)
    assert server.admin("status")["grants"] == keys
    waiting = other.park(Op.write(file, 0, b"new"))
    for notice in [expect_break(client, RH, n.NONE) for _ in range(keys)]:
        assert other.is_waiting(waiting)
        client.run(Op.ack(notice), key=notice.key)
    other.results(waiting)
    assert idle_grants(server) == 0


def test_a_grant_takes_little_memory(server, client):
    count = 5000
    for i in range(count):
        (server.root / str(i)).touch()
    client.list("", room=n.MAX_DATA)
    before = server.admin("status")["heap_bytes"]
    client.list("", room=n.MAX_DATA, with_grants=True)
    status = server.admin("status")
    assert status["grants"] == count
    assert SANITIZER or status["heap_bytes"] - before < 600 * count  # only jemalloc counts it


@pytest.mark.threaded
def test_no_cached_read_is_stale_while_holders_write_in_turn(server, file):
    class Caching(n.Client):
        data, sequence = None, 0

        def on_notice(self, notice):
            self.data, self.sequence = None, max(self.sequence, notice.sequence)
            self.start_call(n.RUN, n.pack_request([Op.ack(notice)], URGENT + self.last_xid % 16, 1))

    def read(client):
        if client.data is not None:
            return client.data
        got = client.acquire(file, waits=True, room=8)
        assert got.rights & R
        if got.sequence > client.sequence and got.flags == n.HAS_CONTENTS:
            client.data = got.data
        return client.data or client.read(file)

    def work(me):
        client = Caching(server, local=True)
        for turn in range(1, 250):
            client.write(file, me, bytes([turn]))
            client.data, written[me] = None, turn
            for _ in range(3):
                least = list(written)
                assert all(have >= need for have, need in zip(read(client), least))
                client.call(n.NULL)
        client.log_off()

    written = [0] * 4
    (server.root / file).write_bytes(bytes(written))
    with ThreadPoolExecutor(len(written)) as pool:
        list(pool.map(work, range(len(written))))
    assert server.admin("status")["breaks"] > 0 == idle_grants(server)


def test_they_end_at_logoff(server, client, other, file):
    client.acquire(file)
    waiting = other.park(Op.remove(file))
    client.log_off()
    other.results(waiting)
    assert server.admin("status")["grants"] == 0


def test_they_end_when_the_lease_lapses(start_server, connect):
    server = start_server("--set", "session-lease=500ms")
    client = connect(server)
    before = client.acquire("")
    wait_until(lambda: idle_grants(server) == 0)
    assert client.acquire("", waits=True).rights == n.NONE
    assert client.renew() == ("ok", before.term + 1)
    after = client.acquire("")
    assert (after.rights, after.term) == (R, before.term + 1)


def test_they_outlast_a_lost_connection_by_the_lease(start_server, connect):
    server = start_server("--set", "session-lease=1s")
    other, holder = connect(server), connect(server)
    holder.acquire("")
    holder.hang_up()
    waiting = other.park(Op.mkdir("d"))
    assert other.is_waiting(waiting)
    other.results(waiting)


@pytest.mark.threaded
def test_the_administrator_and_stopping_break_them(server, client, file):
    client.acquire(file)
    assert server.admin("break", path="share/f", to="level2") == {"broken": 1}
    client.ack(expect_break(client, RH, R))
    server.process.send_signal(signal.SIGTERM)
    client.send(Op.ack(expect_break(client, R, n.NONE)))
    server.wait()


def test_removing_and_renaming_give_the_attributes_left(client, file):
    client.run(Op.link(file, "g"), Op.link(file, "h"))
    target = client.open("target").attr
    assert client.remove("g").links == 2
    moved, replaced = client.rename("h", "target", True)
    assert moved == client.stat(file) and (replaced.id, replaced.links) == (target.id, 0)
    assert client.rename("target", "free").replaced is None
    client.mkdir("d")
    assert [client.remove(name).links for name in ("free", file, "d")] == [1, 0, 0]


def test_a_write_can_leave_a_time(server, client, file):
    when = 1_234_567_890_123_456_789
    assert client.write(file, 0, b"x", modified=when).attr.modified == when
    assert (server.root / file).stat().st_mtime_ns == when
    assert client.write(file, 0, b"y").attr.modified > when


def test_nodes_are_made_but_never_opened(server, client):
    for name, kind in ("p", stat.S_IFIFO), ("s", stat.S_IFSOCK), ("r", stat.S_IFREG):
        made = client.mknod(name, kind | stat.S_ISUID | 0o640)
        assert made.mode == kind | 0o640 == (server.root / name).lstat().st_mode
        with refused("exists"):
            client.mknod(name, kind)
    for kind in stat.S_IFCHR, stat.S_IFBLK, stat.S_IFDIR, stat.S_IFLNK:
        with refused("unsupported"):
            client.mknod("no", kind | 0o600)
    for step in Op.open("p", n.READ), Op.read("p"), Op.write("p", 0, b"x"), Op.flush("p"):
        with refused("unsupported", "invalid"):
            client.run(step)
    assert sorted(os.listdir(server.root)) == ["p", "r", "s"]
