"""fcntl, OFD and flock locks hold between mounts."""

import fcntl
import os
from fcntl import F_RDLCK, F_UNLCK, F_WRLCK

import pytest

from harness import wait_until
from locking import FLOCK, add_rows, database, lock
from mounts import Interrupted, opened

pytestmark = pytest.mark.threaded

every_kind = pytest.mark.parametrize("kind", ["posix", "ofd", "flock"])


class Locker:
    """A process with the file "f" of a mount open."""

    def __init__(self, agent, mount, kind):
        self.agent, self.mount, self.kind = agent, mount, kind
        self.file = agent(os.open, mount / "f", os.O_RDWR | os.O_CREAT)

    def lock(self, mode, start=0, length=0):
        return self.agent(lock, self.kind, self.file, mode, start, length)

    def begin_waiting(self):
        before = self.mount.settled()["requests"]
        self.agent.begin(lock, self.kind, self.file, F_WRLCK, 0, 0, True)
        wait_until(lambda: self.mount.status()["requests"] > before)
        self.mount.settled()
        assert self.agent.is_busy()

    def in_the_way(self, start, length):
        asked = FLOCK.pack(F_WRLCK, 0, start, length, 0)
        mode, _, start, length, _ = FLOCK.unpack(
            self.agent(fcntl.fcntl, self.file, fcntl.F_GETLK, asked))
        return None if mode == F_UNLCK else (mode, start, length)


@pytest.fixture
def a(server, mount):
    return mount(server)


@pytest.fixture
def b(server, mount):
    return mount(server)


@pytest.fixture
def locker(agent):
    return lambda mount, kind="posix": Locker(agent(), mount, kind)


@every_kind
def test_shared_and_exclusive(a, b, locker, kind):
    first, neighbour, remote = locker(a, kind), locker(a, kind), locker(b, kind)
    for second in neighbour, remote:
        assert first.lock(F_WRLCK)
        assert not second.lock(F_WRLCK) and not second.lock(F_RDLCK)
        assert first.lock(F_RDLCK) and second.lock(F_RDLCK) and first.lock(F_UNLCK)
        assert not first.lock(F_WRLCK)
        assert second.lock(F_WRLCK) and second.lock(F_UNLCK)


@pytest.mark.parametrize("kind", ["posix", "ofd"])
def test_ranges_split_and_merge(a, b, locker, kind):
    holder, other = locker(a, kind), locker(b)
    assert holder.lock(F_WRLCK, 10, 10) and holder.lock(F_WRLCK, 20, 10)
    assert other.in_the_way(0, 15) == (F_WRLCK, 10, 20)
    assert holder.lock(F_UNLCK, 15, 5) and holder.lock(F_RDLCK, 1 << 40)
    assert other.in_the_way(15, 5) is None and other.in_the_way(15, 6) == (F_WRLCK, 20, 10)
    assert other.in_the_way(1 << 50, 1) == (F_RDLCK, 1 << 40, 0)
    assert other.lock(F_WRLCK, 15, 5) and not other.lock(F_WRLCK, 14, 1)
    assert other.in_the_way(15, 5) is None


def test_flock_meets_only_its_like(a, b, locker):
    assert locker(a, "flock").lock(F_WRLCK) and locker(b, "posix").lock(F_WRLCK)
    assert not locker(a, "ofd").lock(F_RDLCK)


def test_locks_are_advisory(a, b, locker):
    assert locker(a).lock(F_WRLCK)
    (b / "f").write_bytes(b"regardless")
    assert (a / "f").read_bytes() == b"regardless"


@every_kind
def test_which_close_ends_a_lock(a, b, locker, kind):
    holder, other = locker(a, kind), locker(b, kind)
    assert holder.lock(F_WRLCK)
    holder.agent(os.close, holder.agent(os.open, a / "f", os.O_RDONLY))
    assert other.lock(F_WRLCK) == (kind == "posix")
    if kind != "posix":
        copy = holder.agent(os.dup, holder.file)
        holder.agent(os.close, holder.file)
        assert not other.lock(F_WRLCK)
        holder.agent(os.close, copy)
        wait_until(lambda: other.lock(F_WRLCK))  # the kernel tells of a last close afterwards


def test_a_neighbours_close_leaves_a_lock_alone(a, b, locker):
    assert locker(a).lock(F_WRLCK)
    (a / "f").read_bytes()
    assert not locker(b).lock(F_RDLCK)


@every_kind
def test_a_lock_on_a_file_that_was_cached_alone_holds(a, b, locker, kind):
    (a / "f").write_bytes(b"under a write grant")
    assert locker(a, kind).lock(F_WRLCK) and not locker(b, kind).lock(F_RDLCK)


def test_flock_through_a_handle_that_only_reads(a, b):
    (a / "f").write_bytes(b"cached")
    assert (b / "f").read_bytes() == b"cached"
    with opened(a / "f", os.O_RDONLY) as first, opened(b / "f", os.O_RDONLY) as second:
        assert lock("flock", first, F_WRLCK) and not lock("flock", second, F_RDLCK)


@every_kind
@pytest.mark.parametrize("ending", ["unlock", "exit"])
def test_a_waiter_gets_the_lock(a, b, locker, kind, ending):
    holder, waiter = locker(a, kind), locker(b, kind)
    assert holder.lock(F_WRLCK)
    waiter.begin_waiting()
    holder.agent(os.write, holder.file, b"guarded")
    holder.lock(F_UNLCK) if ending == "unlock" else holder.agent.kill()
    assert waiter.agent.result() and not locker(a, kind).lock(F_RDLCK)
    assert waiter.agent(os.read, waiter.file, 100) == b"guarded"


@every_kind
@pytest.mark.parametrize("ending", ["signal", "kill"])
def test_a_wait_that_is_interrupted_leaves_no_lock(a, b, locker, kind, ending):
    holder, waiter = locker(a, kind), locker(b, kind)
    assert holder.lock(F_WRLCK)
    waiter.begin_waiting()
    if ending == "signal":
        waiter.agent.interrupt()
        with pytest.raises(Interrupted):
            waiter.agent.result()
    else:
        waiter.agent.kill()
        assert waiter.agent.process.exitcode is not None
    assert holder.lock(F_UNLCK)
    b.settled()
    assert holder.lock(F_WRLCK)


def test_a_wait_outlasts_the_timeouts(start_server, mount, locker):
    server = start_server("--set", "session-lease=1s", "--set", "break-timeout=500ms")
    holder, waiter = locker(mount(server)), locker(mount(server, server_timeout="1s"))
    assert holder.lock(F_WRLCK)
    waiter.begin_waiting()
    assert not waiter.agent.pipe.poll(2)
    assert holder.lock(F_UNLCK) and waiter.agent.result()


def test_many_waiters_do_not_stall_the_mount(a, b, locker):
    holder, waiters = locker(a), [locker(b) for _ in range(70)]  # more than a session has slots
    assert holder.lock(F_WRLCK)
    before = b.settled()["requests"]
    for waiter in waiters:
        waiter.agent.begin(lock, "posix", waiter.file, F_RDLCK, 0, 0, True)
    wait_until(lambda: b.status()["requests"] >= before + len(waiters))
    (b / "other").write_bytes(b"still working")
    assert (a / "other").read_bytes() == b"still working"
    assert holder.lock(F_UNLCK) and all(waiter.agent.result() for waiter in waiters)


def test_the_locks_of_a_mount_that_has_died_end_with_its_lease(start_server, mount, locker):
    server = start_server("--set", "session-lease=1s")
    holder, waiter = locker(mount(server)), locker(mount(server))
    assert holder.lock(F_WRLCK)
    waiter.begin_waiting()
    holder.mount.kill()
    assert waiter.agent.result()


def count_under_lock(path, kind, times):
    with opened(path) as file:
        for _ in range(times):
            assert lock(kind, file, F_WRLCK, waits=True)
            os.pwrite(file, b"%d" % (int(os.pread(file, 100, 0)) + 1), 0)
            assert lock(kind, file, F_UNLCK)


@every_kind
def test_eight_contenders(a, b, agent, kind):
    (a / "f").write_bytes(b"0")
    for each in [agent().begin(count_under_lock, side / "f", kind, 25) for side in 4 * [a, b]]:
        each.result()
    assert (a / "f").read_bytes() == (b / "f").read_bytes() == b"200"


@pytest.mark.parametrize("journal", ["delete", "wal"])
def test_sqlite_with_two_writers(a, b, agent, journal):
    with database(a / "db") as db:
        db.executescript(f"PRAGMA journal_mode = {journal}; CREATE TABLE log(number, filler)")
    # A write-ahead log's index is shared memory, so its users must be on one machine.
    for each in [agent().begin(add_rows, side / "db", 40)
                 for side in (a, a if journal == "wal" else b)]:
        each.result()
    with database(b / "db") as db:
        assert [row[0] for row in db.execute("SELECT number FROM log")] == list(range(80))
        assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
