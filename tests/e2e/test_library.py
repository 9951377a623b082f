"""libtenure: what it caches under each oplock, and what becomes of writes that it holds."""

import errno
import os
import signal
import socket
import struct
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import PATIENCE, wait_until
from library import (ASK_LEVEL1, ASK_LEVEL2, ASK_NONE, BATCH, CREATE, DENY_READ, DENY_WRITE,
                     EXCLUSIVE, LEVEL1, LEVEL2, NO_CACHE, NONE, READ, TRUE_COMMIT, TRUNCATE, USUAL,
                     WRITE, Library)

pytestmark = [pytest.mark.threaded, pytest.mark.peeks]


def fails(code, call, *arguments):
    with pytest.raises(OSError) as caught:
        call(*arguments)
    assert caught.value.errno == code, caught.value
    return caught.value.strerror


def requests(server):
    return server.admin("status")["requests"]


@pytest.mark.parametrize("ask, level", [
    (WRITE, BATCH), (ASK_LEVEL1, LEVEL1), (ASK_LEVEL2, LEVEL2), (0, LEVEL2),
    (ASK_NONE | DENY_WRITE, LEVEL2), (ASK_NONE | DENY_WRITE | DENY_READ, LEVEL1)])
def test_reads_come_from_memory_under_any_grant(server, library, ask, level):
    content = os.urandom(200_000)
    (server.root / "doc").write_bytes(content)
    a = library(server)
    file = a.open("doc", READ | ask)
    assert (a.oplock(file), a.read(file)) == (level, content)
    before = requests(server)
    assert a.read(file, 70_000, 65_000) == content[65_000:135_000]
    assert a.read(file, 10, 200_000) == b""
    assert a.attributes("fstat", file)["size"] == len(content)
    assert requests(server) == before


def test_nothing_is_cached_without_a_grant(server, library):
    a = library(server)
    file = a.open("doc", USUAL | ASK_NONE)
    a.write(file, b"one", 0)
    assert (server.root / "doc").read_bytes() == a.read(file) == b"one"
    (server.root / "doc").write_bytes(b"two!")
    assert a.read(file) == b"two!"


@pytest.mark.parametrize("ask", [0, ASK_LEVEL1])
def test_writes_are_held_until_another_client_opens(server, library, ask):
    (server.root / "doc").write_bytes(b"0123456789")
    a, b = library(server), library(server)
    file = a.open("doc", USUAL | ask)
    a.write(file, b"ab", 2)
    a.write(file, b"z", 12)
    assert a.read(file) == b"01ab456789\0\0z"
    assert b.attributes("stat", "doc")["size"] == 13
    assert b.call("list", "", "*")[1] == "doc=13/"
    assert (server.root / "doc").read_bytes() == b"0123456789"
    assert b.read(b.open("doc", READ)) == b"01ab456789\0\0z"
    assert (a.oplock(file), a.counter("breaks")) == (LEVEL2, 1)


def test_a_write_under_level2_goes_through_and_invalidates_the_other(server, library):
    (server.root / "doc").write_bytes(b"old")
    a, b = library(server), library(server)
    mine, theirs = a.open("doc"), b.open("doc")
    assert a.read(mine) == b.read(theirs) == b"old"
    a.write(mine, b"newer", 0)
    assert (a.oplock(mine), b.oplock(theirs)) == (LEVEL2, NONE)
    assert a.read(mine) == b.read(theirs) == (server.root / "doc").read_bytes() == b"newer"


def test_a_thousand_cycles_under_batch_take_under_ten_requests(server, library):
    a = library(server)
    lines = [b"line %d\n" % number for number in range(1000)]
    for line in lines:
        file = a.open("log", WRITE | CREATE)
        a.append(file, line)
        a.close(file)
    assert a.counter("reopens") == 999
    a.free()
    assert requests(server) < 10
    assert (server.root / "log").read_bytes() == b"".join(lines)


def test_a_close_under_level1_is_not_held(server, library):
    a = library(server)
    file = a.open("doc", USUAL | ASK_LEVEL1)
    a.write(file, b"x", 0)
    a.close(file)
    assert (server.admin("opens"), (server.root / "doc").read_bytes()) == ([], b"x")


def test_a_held_close_is_in_nobodys_way(server, library):
    a, b = library(server), library(server)
    for opener in (b, a):
        a.close(a.open("doc", USUAL | DENY_WRITE))
        assert len(server.admin("opens")) == 1
        file = opener.open("doc", WRITE)
        assert opener.oplock(file) == BATCH
        opener.close(file)
    a.open("doc", USUAL | DENY_WRITE)
    assert "sharing violation" in fails(errno.EBUSY, b.open, "doc", WRITE)


@pytest.mark.parametrize("old, new", [("dir/doc", "dir/moved"), ("dir", "moved")])
@pytest.mark.parametrize("by_holder", [False, True])
def test_a_held_close_does_not_outlive_its_name(server, library, old, new, by_holder):
    a, b = library(server), library(server)
    a.mkdir("dir")
    file = a.open("dir/doc")
    a.write(file, b"held", 0)
    a.close(file)
    (a if by_holder else b).rename(old, new)
    fails(errno.ENOENT, a.open, "dir/doc", READ | WRITE)
    a.sync()
    assert [path.read_bytes() for path in server.root.glob("*/*")] == [b"held"]


@pytest.mark.parametrize("ask", [0, ASK_LEVEL1])
def test_a_regained_batch_does_not_cover_an_old_name(server, library, ask):
    a, b = library(server), library(server)
    a.mkdir("dir")
    early = a.open("dir/doc", USUAL | ask)
    b.close(b.open("dir/doc", READ | ASK_NONE))
    b.rename("dir", "moved")
    assert a.oplock(a.open("moved/doc")) == BATCH
    a.close(early)
    fails(errno.ENOENT, a.open, "dir/doc", READ | WRITE)


def test_held_writes_and_closes_go_out_by_themselves(server, library):
    a = library(server, write_delay="10ms", close_delay="10ms")
    with server.watch() as events:
        file = a.open("doc")
        a.write(file, b"soon", 0)
        wait_until(lambda: (server.root / "doc").read_bytes() == b"soon")
        a.close(file)
        events.expect("close", path="doc")


def test_the_cache_keeps_to_its_limits(server, library):
    a = library(server, cache_size="1M")
    content = os.urandom(3 << 20)
    file = a.open("big")
    a.write(file, content, 0)
    assert (server.root / "big").stat().st_size >= 2 << 20
    assert a.read(file, 4 << 20) == content
    for number in range(300):
        a.close(a.open(f"small{number}"))
    wait_until(lambda: server.admin("status")["opens"] == 1 + 256)
    assert a.counter("cached-bytes") <= 1 << 20


def test_truncating_at_open_drops_what_was_cached(server, library):
    a = library(server)
    file = a.open("doc")
    a.write(file, b"a long first text", 0)
    a.close(file)
    file = a.open("doc", USUAL | TRUNCATE)
    a.write(file, b"short", 2)
    a.flush(file)
    assert a.read(file) == (server.root / "doc").read_bytes() == b"\0\0short"


@pytest.fixture
def revoked(start_server, library):
    """A client that held writes, was frozen until it lost its oplock, and is frozen still."""
    server = start_server("--set", "break-timeout=100ms", "--set", "session-lease=1s")
    (server.root / "notes.txt").write_bytes(b"the base")
    a, b = library(server), library(server)
    mine = a.open("notes.txt")
    if not a.attributes("fstat", mine)["version"]:
        a.close(mine)
        mine = wait_until(lambda: reopened_with_version(server, a))
    a.write(mine, b"MINE", 4)
    a.freeze()
    theirs = b.open("notes.txt")
    assert server.admin("status")["revoked"] == 1
    return server, a, mine, b, theirs


def reopened_with_version(server, session):
    """Before Linux 6.13, a file that changed in this clock tick has no version."""
    server.admin("break", path="share/notes.txt")
    file = session.open("notes.txt")
    if session.attributes("fstat", file)["version"] and session.oplock(file) == BATCH:
        return file
    return session.close(file)


def test_late_writes_land_if_the_file_is_unchanged(revoked):
    server, a, mine, b, theirs = revoked
    assert b.read(theirs) == b"the base"
    a.thaw()
    a.flush(mine)
    assert b.read(theirs) == b"the MINE"
    assert os.listdir(server.root) == ["notes.txt"]


def test_late_writes_become_a_conflict_copy_if_it_has_changed(revoked):
    server, a, mine, b, theirs = revoked
    b.write(theirs, b"THEIRS!", 4)
    a.thaw()
    said = fails(errno.EEXIST, a.flush, mine)
    copy, = server.root.glob("notes.conflict-*.txt")
    assert copy.name in said and a.counter("conflicts") == 1
    assert copy.read_bytes() == b"the MINE"
    assert a.read(mine) == (server.root / "notes.txt").read_bytes() == b"the THEIRS!"
    a.close(mine)


def test_a_frozen_reader_does_not_trust_its_cache_afterwards(start_server, library):
    server = start_server("--set", "break-timeout=100ms", "--set", "session-lease=1s")
    (server.root / "doc").write_bytes(b"old")
    a, b = library(server), library(server)
    mine, theirs = a.open("doc"), b.open("doc")
    assert a.read(mine) == b"old"
    a.freeze()
    b.write(theirs, b"new", 0)
    a.thaw()
    assert a.read(mine) == b"new"


@pytest.mark.parametrize("how", ["stop", "kick", "close", "break"])
def test_the_administrator_gets_held_writes_first(server, library, how):
    a = library(server)
    a.write(a.open("doc"), b"held", 0)
    opened, = server.admin("opens")
    if how == "stop":
        server.stop()
    else:
        server.admin(how, id=opened["client" if how == "kick" else "id"], path="share/doc")
    wait_until(lambda: (server.root / "doc").read_bytes() == b"held")
    a.free()


def test_held_writes_are_saved_here_when_the_server_dies(server, library):
    a = library(server, server_timeout="100ms")
    file = a.open("doc.txt")
    a.write(file, b"my only copy", 0)
    a.close(file)
    server.kill()
    said = fails(errno.ENOTCONN, a.free)
    saved, = (server.home / "client" / "unwritten").iterdir()
    assert str(saved) in said and saved.read_bytes() == b"my only copy"


def test_sync_reports_the_unwritten_data_of_an_open_file(server, library):
    a = library(server, reconnect="none")
    file = a.open("doc")
    a.write(file, b"held", 0)
    server.kill()
    assert "unwritten" in fails(errno.ENOTCONN, a.sync)
    assert "unwritten" in fails(errno.ENOTCONN, a.close, file)


def test_a_call_before_login_ends_the_connection(tmp_path_factory):
    state = tmp_path_factory.mktemp("s")
    goodbye = struct.pack(">11I", 1 << 31 | 40, 0, 0, 2, 0x2054454f, 1, 3, 0, 0, 0, 0)
    a = Library()
    a.set("state", state)
    with socket.socket(socket.AF_UNIX) as listener, ThreadPoolExecutor() as pool:
        listener.settimeout(PATIENCE)
        listener.bind(str(state / "tenure.sock"))
        listener.listen()
        refused = pool.submit(fails, errno.EPROTO, a.connect, "tenure:///share")
        with listener.accept()[0] as peer:
            peer.sendall(goodbye)
            refused.result(PATIENCE)
    a.end()
    assert a.process.returncode == 0


def test_a_server_that_goes_silent_is_given_up(start_server, library):
    server = start_server("--set", "session-lease=300ms")
    a = library(server, server_timeout="1s")
    server.process.send_signal(signal.SIGSTOP)
    os.waitpid(server.process.pid, os.WUNTRACED)
    try:
        fails(errno.ENOTCONN, a.open, "doc")
    finally:
        server.process.send_signal(signal.SIGCONT)


def test_a_flush_onto_a_full_disk_can_be_tried_again(server, mount_tmpfs, library):
    mount_tmpfs(server.root / "small", "1m")
    a = library(server, "small")
    content = os.urandom(500_000)
    file = a.open("doc")
    a.write(file, content, 0)
    (server.root / "small" / "filler").write_bytes(bytes(900_000))
    fails(errno.ENOSPC, a.flush, file)
    assert a.read(file) == content
    a.unlink("filler")
    a.flush(file)
    assert (server.root / "small" / "doc").read_bytes() == content


def test_names_and_attributes(server, library):
    a = library(server)
    a.mkdir("dir")
    file = a.open("dir/doc")
    a.write(file, b"content", 0)
    a.link("dir/doc", "hard")
    a.symlink("dir/doc", "soft")
    a.chmod("soft", 0o604)
    a.set_times("soft", 1_000_000_000, 123_456_789)
    a.set_xattr("hard", "user.colour", b"red")
    assert a.attributes("fstat", file) | {"version": 0} == {
        "size": 7, "mode": 0o100604, "links": 2, "seconds": 1_000_000_000,
        "nanoseconds": 123_456_789, "version": 0}
    assert a.attributes("lstat", "soft")["mode"] >> 12 == 0o12
    assert a.data("readlink", "soft", 100) == b"dir/doc"
    assert a.data("list_xattrs", "hard") == b"user.colour\0"
    assert a.data("get_xattr", "hard", "user.colour", 3) == b"red"
    fails(errno.ERANGE, a.get_xattr, "hard", "user.colour", 2)
    fails(errno.ERANGE, a.readlink, "soft", 7)
    a.remove_xattr("hard", "user.colour")
    fails(errno.ENODATA, a.get_xattr, "hard", "user.colour", 3)
    fails(errno.ENOTEMPTY, a.rmdir, "dir")
    volume = os.statvfs(server.root)
    assert a.space("") == volume.f_blocks * volume.f_frsize
    a.unlink("dir/doc")
    a.rmdir("dir")
    assert sorted(os.listdir(server.root)) == ["hard", "soft"]


def test_copying_and_allocating_see_held_writes(server, library):
    a = library(server)
    source, target = a.open("source"), a.open("target")
    a.write(source, b"abcdef", 0)
    a.write(target, b"......", 0)
    assert a.copy(source, 2, target, 4, 100) == 4
    a.allocate(target, 0, 10)
    assert a.read(target) == b"....cdef\0\0"


def test_an_open_that_denies_both_holds_its_writes_under_a_real_grant(server, library):
    a = library(server)
    file = a.open("doc", USUAL | ASK_NONE | DENY_READ | DENY_WRITE)
    a.write(file, b"held", 0)
    assert (server.root / "doc").read_bytes() == b""
    server.admin("break", path="share/doc")
    wait_until(lambda: (server.root / "doc").read_bytes() == b"held")


def test_caching_can_be_turned_off_for_one_open(server, library):
    a = library(server)
    cached, direct = a.open("doc"), a.open("doc", USUAL | NO_CACHE)
    a.write(cached, b"held", 0)
    before = a.counter("bytes-fetched")
    assert a.read(direct) == a.read(direct) == b"held"
    assert a.counter("bytes-fetched") == before + 8
    a.write(direct, b"sent", 2)
    assert (server.root / "doc").read_bytes() == a.read(cached) == b"hesent"


def test_true_commit_holds_nothing(server, library):
    a = library(server)
    file = a.open("doc", USUAL | TRUE_COMMIT)
    a.write(file, b"safe", 0)
    assert a.oplock(file) == BATCH and a.counter("dirty-bytes") == 0
    assert (server.root / "doc").read_bytes() == b"safe"


def test_an_abort_drops_held_writes_and_needs_no_server(server, library):
    (server.root / "doc").write_bytes(b"as it was")
    a = library(server)
    file = a.open("doc")
    a.write(file, b"SCRIBBLED ALL OVER", 0)
    server.process.send_signal(signal.SIGSTOP)
    os.waitpid(server.process.pid, os.WUNTRACED)
    try:
        assert a.abort(file) == a.counter("dirty-bytes") == 0
    finally:
        server.process.send_signal(signal.SIGCONT)
    assert a.read(a.open("doc", READ)) == b"as it was"
    a.free()
    assert (server.root / "doc").read_bytes() == b"as it was"


def test_an_abort_keeps_what_another_open_has_written(server, library):
    a = library(server)
    kept, aborted = a.open("doc"), a.open("doc")
    a.write(kept, b"kept", 0)
    a.write(aborted, b"!", 4)
    assert a.abort(aborted) == 1
    a.sync()
    assert (server.root / "doc").read_bytes() == b"kept!"


def test_the_listener_hears_of_breaks_connections_and_lost_handles(server, library):
    a, b = library(server), library(server)
    a.mkdir("dir")
    stays, goes = a.open("dir/stays"), a.open("dir/goes")
    a.write(stays, b"still here", 0)
    b.close(b.open("dir/stays", READ))
    assert a.next_event() == ("break", "dir/stays")
    b.free()
    (server.root / "dir" / "goes").unlink()
    server.admin("kick", id=server.admin("opens")[0]["client"])
    events = iter(a.next_event, ("reconnect", ""))
    assert [event for event in events if event[0] != "break"] == [
        ("disconnect", ""), ("lost-handle", "dir/goes")]
    assert a.read(stays) == b"still here"
    fails(errno.ESTALE, a.write, goes, b"x", 0)


def test_a_walk_is_not_repeated_until_something_changes(server, library):
    (server.root / "dir").mkdir()
    (server.root / "dir" / "doc").write_bytes(b"content")
    (server.root / "link").symlink_to("dir/doc")
    a, b = library(server), library(server)

    def walk():
        file = a.open("link", READ)
        found = a.read(file), a.call("list", "dir", "*")[1], a.attributes("stat", "dir/../link")
        a.close(file)
        fails(errno.ENOENT, a.stat, "dir/missing")
        return found

    first = walk(), walk()
    before = a.counter("requests")
    assert walk() == first[0] == first[1] and a.counter("requests") == before
    b.mkdir("dir/missing")
    assert a.attributes("stat", "dir/missing")["mode"] >> 12 == 0o4


@pytest.mark.parametrize("text, code", [("../x", errno.EACCES), ("/etc", errno.EACCES),
                                        ("link", errno.ELOOP), ("doc/x", errno.ENOTDIR)])
def test_a_link_leads_nowhere_that_it_should_not(server, library, text, code):
    (server.root / "doc").touch()
    (server.root / "link").symlink_to(text)
    a = library(server)
    fails(code, a.stat, "link")
    fails(code, a.open, "link")


def test_misuse_is_refused_and_the_session_goes_on(server, library):
    a = library(server)
    assert fails(errno.ENOENT, a.open, "gone", READ) == "gone: no such file or directory"
    file = a.open("doc", WRITE | CREATE)
    fails(errno.EEXIST, a.open, "doc", USUAL | EXCLUSIVE)
    fails(errno.EINVAL, a.open, "doc", READ | TRUNCATE)
    fails(errno.EINVAL, a.open, "doc", READ | 1 << 20)
    fails(errno.EISDIR, a.open, "", READ)
    fails(errno.EBADF, a.read, file)
    fails(errno.EBADF, a.write, a.open("doc", READ), b"x", 0)
    fails(errno.EFBIG, a.write, file, b"x", 1 << 63)
    fails(errno.ENAMETOOLONG, a.open, "x" * 5000)
    fails(errno.ENAMETOOLONG, a.symlink, "x" * 5000, "soft")
    fails(errno.EINVAL, a.set, "cache-size", "2M")
    a.write(file, b"fine", 5 << 30)
    a.sync()
    assert (server.root / "doc").stat().st_size == (5 << 30) + 4
