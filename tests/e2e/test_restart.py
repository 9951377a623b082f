"""A server that restarts: the grace period, reclaiming, and writes that it may have lost."""

import contextlib
import errno
import os
import resource
import sqlite3
import struct
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import native as n
from harness import PATIENCE, run, wait_until
from library import (ASK_NONE, BATCH, CREATE, DENY_WRITE, FOREVER, MANDATORY, NO_CACHE, POSIX, READ,
                     SHARED, USUAL, WHOLE_FILE, WRITE)
from mounts import MIB, contents, export, exported, failing
from native import Op
from proxy import REPLIES

pytestmark = pytest.mark.threaded

BOTH = n.RESUMES | n.RECLAIMS
LATEST = (1 << 63) - 1


def awaited(server):
    return server.admin("status")["grace_awaits"]


def set_last_sign_of_life(server, nanoseconds):
    with open(server.state / "pulse", "r+b") as pulse:
        pulse.seek(56)
        pulse.write(struct.pack("q", nanoseconds))


def lose_data(server, change):
    """Changes the files of a killed server as a power cut does: unseen by its next run."""
    server.kill()
    change()
    set_last_sign_of_life(server, time.time_ns())
    for journal in (server.state / "sessions").iterdir():
        journal.unlink()


def come_back(connect, server, client):
    """A new connection of a native client's, after `client`."""
    old = client.session
    return connect(server, features=old.features,
                   returns=n.Return(old.ticket, old.id, old.boot_verifier, old.term, 0))


@pytest.mark.parametrize("kill", [True, False])
def test_all_that_a_client_had_is_reclaimed(server, library, kill):
    a = library(server)
    guarded, kept, sent = a.open("guarded", USUAL | DENY_WRITE), a.open("kept"), a.open(
        "sent", USUAL | ASK_NONE)
    a.write(guarded, b"held", 0)
    a.lock(kept, POSIX, 0, 10)
    a.lock(sent, MANDATORY, 0, 10)
    a.lock(sent, MANDATORY | SHARED, 0, 10)
    a.lock(a.open_name("name"))
    a.wait(a.open_semaphore("units", 2))
    server.restart(kill=kill)
    b = library(server)
    with failing(errno.EBUSY):
        b.open("guarded")
    assert b.read(b.open("guarded", READ)) == b"held"
    for file in b.open("kept"), b.open("sent"), b.open_name("name"):
        with failing(errno.EAGAIN):
            b.lock(file)
    assert b.examine(b.open_semaphore("units", 9)) == (1, 2)
    a.unlock(sent, MANDATORY, 0, 10)
    a.unlock(sent, MANDATORY, 0, 10)
    b.lock(b.open("sent"))
    assert [a.counter(name) for name in ("lost-locks", "lost-handles", "conflicts")] == [0, 0, 0]


def test_a_grant_is_reclaimed_with_its_cache(server, library):
    data = export(server, "f", MIB)
    a = library(server)
    file = a.open("f")
    assert a.read(file) == data
    server.restart()
    a.await_event("reconnect")
    assert a.oplock(file) == BATCH and server.admin("opens")[0]["oplock"] == "batch"
    assert a.read(file) == data and a.counter("bytes-fetched") == MIB


def test_what_is_not_reclaimed_is_not_trusted(server, library):
    export(server, "f", 10)
    a = library(server)
    a.attributes("stat", "f")
    server.restart()
    b = library(server)
    b.truncate(b.open("f"), 3)
    assert a.attributes("stat", "f")["size"] == 3


def test_the_grace_period_holds_every_door_until_all_are_back(start_server, library, connect,
                                                              smb_connect):
    server = start_server("--smb-port", "0", "--set", "session-lease=60s")
    a = library(server)
    a.write(a.open("doc"), b"held", 0)
    a.freeze()
    server.restart()
    native, smb = connect(server), smb_connect(server)
    reading = native.park(Op.read("doc"))
    with ThreadPoolExecutor() as pool:
        over_smb = pool.submit(lambda: smb.read(smb.create("doc"), 0, 100))
        wait_until(lambda: any(client["door"] == "smb" and client["requests"]
                               for client in server.admin("clients")))
        assert awaited(server) == 1 and native.is_waiting(reading) and not over_smb.done()
        a.thaw()
        assert over_smb.result(PATIENCE) == b"held"
    assert native.results(reading) == [b"held"] and awaited(server) is None


def test_there_is_no_grace_period_if_nobody_held_anything(start_server, library, connect):
    server = start_server("--set", "session-lease=60s")
    idle, gone = library(server), library(server)
    gone.open("f")
    gone.free()
    connect(server).open("f")
    idle.freeze()
    server.restart(kill=False)
    assert awaited(server) is None


def test_a_client_that_has_let_go_of_everything_is_not_waited_for(start_server, library):
    server = start_server("--set", "session-lease=600ms")
    a = library(server)
    a.close(a.open_name("name"))
    roster = server.state / "roster.db-wal"
    listed = roster.stat().st_size
    wait_until(lambda: roster.stat().st_size > listed)
    a.freeze()
    server.restart(kill=False)
    assert awaited(server) is None


def test_a_client_that_misses_the_grace_period_loses_its_locks(start_server, library):
    server = start_server("--set", "session-lease=1s")
    a = library(server)
    locked, plain = a.open("locked"), a.open("plain")
    a.lock(locked)
    a.freeze()
    server.restart()
    b = library(server)
    theirs = b.open("locked")
    b.lock(theirs)
    b.close(theirs)
    b.free()
    server.restart(kill=False)
    assert awaited(server) is None
    a.thaw()
    assert a.await_event("lost-lock") == "locked"
    with failing(errno.ENOLCK):
        a.write(locked, b"unguarded", 0)
    a.write(plain, b"goes on", 0)


def test_a_lock_that_was_given_away_before_the_crash_is_not_reclaimed(start_server, library):
    server = start_server("--set", "session-lease=1s")
    a, b = library(server), library(server)
    mine, theirs = a.open_name("name"), b.open_name("name")
    a.lock(mine)
    a.freeze()
    b.lock(theirs, timeout_ms=FOREVER)
    b.unlock(theirs)
    b.freeze()
    server.restart()
    a.thaw()
    b.thaw()
    assert a.await_event("lost-lock") == "name"


def test_a_release_whose_reply_is_lost_is_not_reclaimed(server, start_proxy, library):
    proxy = start_proxy(server)
    a, b = library(server, proxy=proxy), library(server)
    mine, theirs = a.open_name("name"), b.open_name("name")
    a.lock(mine)
    proxy.lose(REPLIES)
    unlocking = a.start("unlock", mine, WHOLE_FILE, 0, 0)
    b.lock(theirs, timeout_ms=FOREVER)
    b.freeze()
    server.restart()
    proxy.heal()
    proxy.cut()
    wait_until(lambda: awaited(server) == 1)
    b.thaw()
    a.finish(unlocking)
    b.unlock(theirs)
    assert a.counter("lost-locks") == b.counter("lost-locks") == 0


def test_what_a_local_program_did_meanwhile_is_respected(server, library):
    names = "removed", "moved", "edited", "locked", "guarded", "held"
    for name in names:
        export(server, name, 10)
    a = library(server)
    files = {name: a.open(name, USUAL | (DENY_WRITE if name == "guarded" else 0)) for name in names}
    for file in files.values():
        a.read(file)
    a.lock(files["locked"])
    a.write(files["held"], b"my version", 0)
    server.kill()
    (server.root / "removed").unlink()
    (server.root / "d").mkdir()
    (server.root / "moved").rename(server.root / "d" / "elsewhere")
    for name in names[2:]:
        (server.root / name).write_bytes(b"local edit")
    server.restart()
    events = set()
    while (event := a.next_event())[0] != "reconnect":
        events.add(event)
    assert events == {("disconnect", ""), ("lost-handle", "removed"), ("lost-handle", "guarded"),
                      ("lost-lock", "locked")}
    for name, number in [("removed", errno.ESTALE), ("guarded", errno.ESTALE),
                         ("locked", errno.ENOLCK)]:
        with failing(number):
            a.read(files[name])
    assert a.read(files["edited"]) == b"local edit"
    assert a.read(files["moved"]) == exported(server, "d/elsewhere")
    wait_until(lambda: a.counter("conflicts") == 1)
    copy, = server.root.glob("held.conflict-*")
    assert (exported(server, "held"), copy.read_bytes()) == (b"local edit", b"my version")


def test_a_read_only_file_is_still_written_through_the_open_that_made_it(start_server, library):
    server = start_server(owner=65534 if os.geteuid() == 0 else None)
    a = library(server)
    file = a.open("f", WRITE | CREATE)
    a.chmod("f", 0o444)
    a.write(file, b"before", 0)
    server.restart()
    a.write(file, b" and after", 6)
    a.flush(file)
    assert exported(server, "f") == b"before and after"
    assert (server.root / "f").stat().st_mode & 0o777 == 0o444


def test_unsynced_writes_are_kept_until_they_are_committed(server, library):
    a = library(server, write_delay=0, commit_delay="1h")
    file = a.open("f")
    a.write(file, bytes(MIB), 0)
    assert a.counter("unsynced-bytes") >= MIB
    a.flush(file)
    assert a.counter("unsynced-bytes") == 0
    for offset in range(0, 96 * MIB, MIB):
        a.write(file, bytes(MIB), offset)
        assert a.counter("unsynced-bytes") <= 66 * MIB


@pytest.mark.parametrize("files", [1, 40])
def test_a_commit_follows_by_itself(server, library, files):
    a = library(server, write_delay=0, commit_delay="200ms")
    for number in range(files):
        a.write(a.open(number), b"data", 0)
    wait_until(lambda: a.counter("unsynced-bytes") == 0)
    server.restart()
    a.await_event("reconnect")
    assert a.counter("bytes-resent") == 0


def test_sending_again_what_was_not_lost_changes_nothing(server, library):
    a, b = library(server, write_delay=0), library(server, write_delay=0)
    mine, theirs = a.open("f"), b.open("f")
    a.write(mine, b"older data", 0)
    b.write(theirs, b"NEWER", 0)
    before = (server.root / "f").stat()
    server.restart()
    for session in a, b:
        session.await_event("reconnect")
    assert (a.counter("bytes-resent"), b.counter("bytes-resent")) == (10, 5)
    assert exported(server, "f") == b"NEWER data"
    assert (server.root / "f").stat().st_ctime_ns == before.st_ctime_ns
    a.flush(mine)


@pytest.mark.parametrize("write_delay", [0, "1h"])
def test_acknowledged_writes_that_the_server_lost_are_made_again(server, library, write_delay):
    a = library(server, write_delay=write_delay)
    still_open, closed = a.open("open"), a.open("closed")
    data = os.urandom(3 * MIB)
    for file in still_open, closed:
        for offset in range(0, len(data), MIB):
            a.write(file, data[offset:offset + MIB], offset)
        a.sync()
        a.write(file, b"newer", 10)
    a.close(closed)
    a.sync()
    lose_data(server, lambda: [os.truncate(server.root / name, 5) for name in ("open", "closed")])
    server.restart()
    a.flush(still_open)
    data = data[:10] + b"newer" + data[15:]
    assert exported(server, "open") == exported(server, "closed") == data
    assert a.read(still_open, 4 * MIB) == data


def test_lost_writes_that_cannot_be_made_again_are_saved_and_reported(server, library):
    a, b = library(server, write_delay=0), library(server)
    file = a.open("f")
    a.write(file, b"acknowledged", 0)
    b.truncate(b.open("f"), 12)
    lose_data(server, lambda: (server.root / "f").write_bytes(b"who knows"))
    server.restart()
    with pytest.raises(OSError, match="unwritten"):
        a.flush(file)
    saved, = (server.home / "client" / "unwritten").iterdir()
    assert (saved.read_bytes(), exported(server, "f")) == (b"acknowledged", b"who knows")


def test_a_flush_does_not_vouch_for_changes_that_cannot_be_made_again(server, library):
    export(server, "f", 100)
    a = library(server)
    file = a.open("f")
    a.truncate(file, 10)
    server.restart()
    a.flush(file)
    a.truncate(file, 5)
    lose_data(server, lambda: None)
    server.restart()
    with failing(errno.EIO):
        a.flush(file)
    a.flush(file)


def test_an_append_is_not_guessed_at_after_a_power_cut(server, start_proxy, library):
    proxy = start_proxy(server)
    a = library(server, proxy=proxy)
    file = a.open("log", USUAL | NO_CACHE)
    proxy.lose(REPLIES)
    appending = a.start("append", file, b"once")
    wait_until(lambda: exported(server, "log"))
    lose_data(server, lambda: None)
    server.restart()
    proxy.heal()
    proxy.cut()
    with pytest.raises(OSError, match="may or may not"):
        a.finish(appending)
    assert a.read(file) == b"once"


@pytest.mark.parametrize("newer_first", [True, False])
def test_each_lost_byte_goes_to_the_client_that_wrote_it_last(server, connect, newer_first):
    clients = [connect(server, features=BOTH) for _ in range(2)]
    file = [client.open("f") for client in clients][0].attr.id
    lose_data(server, lambda: None)
    server.restart()
    clients = [come_back(connect, server, client) for client in clients]
    writes = [(0, b"older older", LATEST - 2), (3, b"NEWER", LATEST - 1)]
    for client, write in zip(clients, reversed(writes) if newer_first else writes):
        client.reclaim("f", file, access=0)
        client.resend(file, *write)
    with n.refused("changed"):
        clients[0].resend(file, 20, b"older than the file", 1)
    for client in clients:
        client.reclaimed()
    with n.refused("changed"):
        clients[0].resend(file, 20, b"after the grace period", LATEST)
    assert exported(server, "f") == b"oldNEWERder"


def mark_as_only_begun(server):
    """As if the server had been killed in the middle of the change that slot 0 has made."""
    journal, = (server.state / "sessions").iterdir()
    with open(journal, "r+b") as file:
        file.seek(48 + 12)
        file.write(struct.pack("I", 1))


INTERRUPTED = {
    "append": (Op.write("old", 0, b"record", append=True), {"old": b"start record"},
               lambda root: os.truncate(root / "old", 8)),
    "create": (Op.open("new", disposition=n.CREATE), {"old": b"start ", "new": b""},
               lambda root: (root / "new").unlink()),
    "link": (Op.link("old", "new"), {"old": b"start ", "new": b"start "},
             lambda root: (root / "new").unlink()),
    "rename": (Op.rename("old", "new"), {"new": b"start "},
               lambda root: (root / "new").rename(root / "old")),
    "remove": (Op.remove("old"), {}, lambda root: os.link(root.parent / "spare", root / "old")),
}


@pytest.mark.parametrize("was_made", [True, False])
@pytest.mark.parametrize("change", INTERRUPTED)
def test_a_change_that_the_kill_interrupted_is_made_once(server, connect, change, was_made):
    step, outcome, undo = INTERRUPTED[change]
    (server.root / "old").write_bytes(b"start ")
    os.link(server.root / "old", server.home / "spare")
    client = connect(server, features=BOTH)
    client.run(step, serial=1)
    server.kill()
    mark_as_only_begun(server)
    if not was_made:
        undo(server.root)
        set_last_sign_of_life(server, time.time_ns())
    server.restart()
    client = come_back(connect, server, client)
    assert client.session.flags == n.IN_GRACE | n.REMEMBERED
    again = client.send(step, serial=1)
    client.reclaimed()
    client.results(again)
    assert {path.name: path.read_bytes() for path in server.root.iterdir()} == outcome


def test_an_interrupted_change_is_not_guessed_at_once_others_have_been_in(start_server, connect):
    server = start_server("--set", "session-lease=1s")
    export(server, "old", 10)
    client = connect(server, features=BOTH)
    client.run(Op.rename("old", "new"), serial=1)
    server.kill()
    mark_as_only_begun(server)
    server.restart()
    other = connect(server)
    other.run(Op.rename("new", "old"))
    client = come_back(connect, server, client)
    assert client.session.flags == n.REMEMBERED
    with n.refused("uncertain"):
        client.run(Op.rename("old", "new"), serial=1)
    assert os.listdir(server.root) == ["old"]


def test_an_interrupted_append_is_not_finished_over_a_local_one(server, connect):
    step = Op.write("log", 0, b"record", append=True)
    (server.root / "log").write_bytes(b"start ")
    client = connect(server, features=BOTH)
    client.run(step, serial=1)
    server.kill()
    mark_as_only_begun(server)
    (server.root / "log").write_bytes(b"start local")
    set_last_sign_of_life(server, time.time_ns())
    server.restart()
    client = come_back(connect, server, client)
    with n.refused("uncertain"):
        client.run(step, serial=1)
    assert exported(server, "log") == b"start local"


def test_a_write_at_the_kill_does_not_excuse_a_later_edit(server, library):
    a = library(server)
    a.lock(a.open("f"))
    server.kill()
    set_last_sign_of_life(server, time.time_ns() - 5 * 10**9)
    with open(server.state / "pulse", "r+b") as pulse:
        pulse.seek(64)
        pulse.write(struct.pack("I", 1) * 1000)
    (server.root / "f").write_bytes(b"local edit")
    server.restart()
    assert a.await_event("lost-lock") == "f"


def test_the_roster_has_the_lease_that_a_client_came_back_to(start_server, library):
    server = start_server("--set", "session-lease=5s")
    a = library(server)
    a.lock(a.open("f"))
    server.restart("--set", "session-lease=60s")
    a.await_event("reconnect")
    server.kill()
    with contextlib.closing(sqlite3.connect(server.state / "roster.db")) as roster:
        assert roster.execute("SELECT lease_ms FROM clients").fetchall() == [(60000,)]
    server.restart()


def test_a_roster_that_could_not_be_written_is_not_believed(start_server, library):
    server = start_server("--set", "session-lease=1s")
    a = library(server)
    a.lock(a.open_name("name"))
    a.freeze()
    size = (server.state / "roster.db-wal").stat().st_size
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (size, size))
    wait_until(lambda: "roster.db" in server.log() and not server.admin("locks"))
    server.restart()
    a.thaw()
    assert a.await_event("lost-lock") == "name"
    a.lock(a.open_name("other"))
    server.restart()
    with failing(errno.EAGAIN):
        b = library(server)
        b.lock(b.open_name("other"))


def test_a_server_that_stands_still_does_not_use_up_the_grace_period(start_server, library):
    server = start_server("--set", "session-lease=2s")
    a = library(server)
    file = a.open("f")
    a.lock(file)
    a.freeze()
    server.restart()
    server.freeze()
    time.sleep(2.2)  # the standstill itself
    server.thaw()
    a.thaw()
    a.await_event("reconnect")
    a.unlock(file)
    assert a.counter("lost-locks") == 0


def test_only_a_client_on_the_roster_may_reclaim(start_server, connect):
    server = start_server("--set", "session-lease=60s")
    owner = connect(server, features=BOTH)
    held = owner.open("f", rights=n.BATCH, flags=n.LASTING)
    server.restart()
    stranger = connect(server, features=BOTH, returns=n.Return(os.urandom(16), 1, 1, 1, 0))
    assert stranger.session.flags == 0
    claim = Op.reclaim("f", held.attr.id, held.handle, rights=n.BATCH)
    waiting = stranger.park(claim)
    owner = come_back(connect, server, owner)
    assert owner.run(claim)[0].rights == n.BATCH
    owner.close(held.handle)
    owner.reclaimed()
    late, = stranger.results(waiting)
    assert late.rights == n.NONE
    with n.refused("revoked"):
        stranger.lock_set(n.member(late, n.EXCLUSIVE), were_kept=True)


def test_a_ticket_is_of_no_use_to_another_account(server, connect):
    owner = connect(server, features=BOTH)
    old = owner.session
    other = connect(server, local=True, features=BOTH,
                    returns=n.Return(old.ticket, old.id, old.boot_verifier, old.term, 0))
    assert other.session.id != old.id and other.session.ticket != old.ticket
    assert come_back(connect, server, owner).session.id == old.id


@pytest.mark.parametrize("name, offset, newer", [
    ("pulse", 0, struct.pack("I", 2)), ("roster.db", 60, struct.pack(">I", 2))])
def test_state_of_a_later_release_is_refused_untouched(server, name, offset, newer):
    server.stop()
    with open(server.state / name, "r+b") as file:
        file.seek(offset)
        file.write(newer)
    before = (server.state / name).read_bytes()
    said = run("tenured", *server.arguments, status=1).stderr
    assert name in said and "later release" in said
    assert (server.state / name).read_bytes() == before


def test_a_stopping_server_lets_a_holder_come_back_to_write(server, start_proxy, library):
    proxy = start_proxy(server)
    a = library(server, proxy=proxy)
    a.write(a.open("doc"), b"held", 0)
    proxy.refuse()
    proxy.cut()
    with server.watch() as events:
        server.process.terminate()
        events.expect("break", cause="stopping")
    with n.refused("busy"):
        n.Client(server)
    proxy.heal()
    server.wait()
    assert exported(server, "doc") == b"held"


@pytest.mark.parametrize("command", ["put", "get"])
def test_a_transfer_starts_again(server, start_proxy, tmp_path, command):
    proxy = start_proxy(server, round_trip=0.05)
    local = tmp_path / "local"
    source, target = (local, server.root) if command == "put" else (server.root, local)
    local.mkdir()
    (source / "tree").mkdir()
    for name in "a", "b", "c":
        (source / "tree" / name).write_bytes(os.urandom(2 * MIB))
    operands = [local / "tree", proxy.url + "/copy"] if command == "put" else [
        proxy.url + "/tree", local / "copy"]
    with ThreadPoolExecutor() as pool:
        copying = pool.submit(run, "tenure", command, "-r", *operands, "--password-file",
                              server.password_file, "--fingerprint", server.fingerprint,
                              "--state", tmp_path / "state")
        wait_until(lambda: server.admin("opens"))
        proxy.stall()
        server.restart()
        proxy.heal()
        assert "starting again" in copying.result().stderr
    assert contents(target / "copy") == contents(source / "tree")


def test_a_power_cut_in_the_middle_of_a_flush_loses_nothing(server, start_proxy, library):
    proxy = start_proxy(server, round_trip=0.1)
    a = library(server, proxy=proxy)
    file, data = a.open("f"), os.urandom(7 * MIB)
    for offset in range(0, len(data), MIB):
        a.write(file, data[offset:offset + MIB], offset)
    flushing = a.start("flush", file)
    wait_until(lambda: a.counter("unsynced-bytes"))
    proxy.stall()
    lose_data(server, lambda: os.truncate(server.root / "f", 0))
    server.restart()
    proxy.heal()
    a.finish(flushing)
    assert exported(server, "f") == data


def test_sending_again_does_not_undo_a_local_edit(server, library):
    a = library(server, write_delay=0)
    a.write(a.open("f"), b"the client's", 0)
    (server.root / "f").write_bytes(b"a later edit")
    a.mkdir("d")
    server.restart()
    a.await_event("reconnect")
    assert exported(server, "f") == b"a later edit"
