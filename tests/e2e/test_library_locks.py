"""libtenure's locks on files: the rules, waiting, and what they do to caching."""

import errno

import pytest

import smb2
from harness import wait_until
from library import ASK_NONE, BATCH, FOREVER, MANDATORY, POSIX, READ, SHARED, USUAL, WHOLE_FILE
from locking import await_waiters, locks
from mounts import failing
from native import refused

pytestmark = pytest.mark.threaded

RULES = [POSIX, MANDATORY, WHOLE_FILE]
UNCACHED = USUAL | ASK_NONE


@pytest.fixture(params=["kept", "one session", "two sessions"])
def pair(request, server, library):
    """Two opens of one file, each with its session. Kept locks are decided in the client."""
    (server.root / "doc").write_bytes(b"0123456789")
    a = library(server)
    b = library(server) if request.param == "two sessions" else a
    flags = UNCACHED if request.param == "one session" else USUAL
    return a, a.open("doc", flags), b, b.open("doc", flags)


def could_lock(session, file, flags=POSIX, offset=0, length=0):
    try:
        session.lock(file, flags, offset, length)
    except BlockingIOError:
        return False
    session.unlock(file, flags, offset, length)
    return True


def picture(session, file):
    """Of the first ten bytes: x if locked exclusively, s if shared, and a dot if free."""
    return "".join("." if could_lock(session, file, POSIX, at, 1) else
                   "s" if could_lock(session, file, SHARED, at, 1) else "x" for at in range(10))


def test_which_locks_exclude_each_other(pair):
    a, mine, b, theirs = pair
    kinds = [rules | kind for rules in RULES for kind in (0, SHARED)]
    for held in kinds:
        a.lock(mine, held, 2, 4)
        for wanted in kinds:
            passes = bool(held & wanted & SHARED or (held ^ wanted) & WHOLE_FILE)
            assert could_lock(b, theirs, wanted, 5, 2) == passes, (held, wanted)
            assert could_lock(b, theirs, wanted, 6, 2) == (passes or not held & WHOLE_FILE)
        a.unlock(mine, held, 2, 4)


def test_posix_locks_split_merge_and_convert(pair):
    a, mine, b, theirs = pair
    a.lock(mine, POSIX, 1, 7)
    a.unlock(mine, POSIX, 3, 2)
    assert picture(b, theirs) == ".xx..xxx.."
    a.lock(mine, SHARED, 2, 4)
    assert picture(b, theirs) == ".xssssxx.."
    a.lock(mine, POSIX, 5, 0)
    assert picture(b, theirs) == ".xsssxxxxx"
    assert not could_lock(b, theirs, SHARED, 1 << 62, 1)
    a.unlock(mine)
    a.unlock(mine)
    assert picture(b, theirs) == ".........."


def test_mandatory_locks_stack_and_are_named_exactly(pair):
    a, mine, b, theirs = pair
    a.lock(mine, MANDATORY, 2, 4)
    assert not could_lock(a, mine, MANDATORY, 2, 4)
    for _ in range(2):
        a.lock(mine, MANDATORY | SHARED, 2, 4)
    with failing(errno.EINVAL):
        a.unlock(mine, MANDATORY, 2, 3)
    with failing(errno.EINVAL):
        b.unlock(theirs, MANDATORY, 2, 4)
    for expected in ("..xxxx....", "..ssss....", "..ssss...."):
        assert picture(b, theirs) == expected
        a.unlock(mine, MANDATORY, 2, 4)
    assert picture(b, theirs) == ".........."
    with failing(errno.EINVAL):
        a.unlock(mine, MANDATORY, 2, 4)


def test_a_whole_file_lock_converts(pair):
    a, mine, b, theirs = pair
    a.lock(mine, WHOLE_FILE)
    a.lock(mine, WHOLE_FILE | SHARED)
    b.lock(theirs, WHOLE_FILE | SHARED)
    with failing(errno.EAGAIN):
        a.lock(mine, WHOLE_FILE)
    with failing(errno.EAGAIN):
        b.lock(theirs, WHOLE_FILE)
    b.unlock(theirs, WHOLE_FILE)
    a.lock(mine, WHOLE_FILE)
    assert not could_lock(b, theirs, WHOLE_FILE | SHARED)


def test_only_mandatory_locks_bar_reads_and_writes(pair):
    a, mine, b, theirs = pair
    assert b.read(theirs) == b"0123456789"
    a.lock(mine, MANDATORY, 0, 2)
    a.lock(mine, MANDATORY | SHARED, 2, 2)
    a.lock(mine, POSIX, 4, 2)
    a.lock(mine, WHOLE_FILE)
    with failing(errno.EACCES):
        b.read(theirs, 2, 1)
    for session, file, offset in [(b, theirs, 1), (b, theirs, 3), (a, mine, 3)]:
        with failing(errno.EACCES):
            session.write(file, b"!", offset)
    a.write(mine, b"a", 0)
    b.write(theirs, b"b", 4)
    assert (a.read(mine), b.read(theirs, 3, 2)) == (b"a123b56789", b"23b")
    a.unlock(mine, MANDATORY, 0, 2)
    assert b.read(theirs) == b"a123b56789"


@pytest.mark.parametrize("rules", RULES)
def test_a_close_ends_that_files_locks_alone(pair, rules):
    a, mine, b, theirs = pair
    a.lock(mine, rules, 0, 1)
    a.close(a.open("doc", UNCACHED))
    assert not could_lock(b, theirs, rules, 0, 1)
    a.close(mine)
    assert could_lock(b, theirs, rules, 0, 1)


@pytest.mark.parametrize("rules", RULES)
def test_a_waiter_gets_the_lock_and_what_was_written_under_it(server, pair, rules):
    a, mine, b, theirs = pair
    a.lock(mine, rules, 0, 4)
    waiter = b.start("lock", theirs, rules, 0, 4, FOREVER)
    await_waiters(server)
    a.write(mine, b"news", 0)
    assert b.running(waiter)
    a.unlock(mine, rules, 0, 4)
    b.finish(waiter)
    assert b.read(theirs, 4) == b"news"
    assert not could_lock(a, mine, rules, 0, 4)


def test_a_wait_that_times_out_or_is_interrupted_leaves_nothing(server, pair):
    a, mine, b, theirs = pair
    a.lock(mine)
    with failing(errno.ETIMEDOUT):
        b.finish(b.start("lock", theirs, POSIX, 0, 0, 20))
    waiter = b.start("lock", theirs, POSIX, 0, 0, FOREVER)
    await_waiters(server)
    b.interrupt()
    with failing(errno.EINTR):
        b.finish(waiter)
    a.unlock(mine)
    wait_until(lambda: server.admin("locks") == [])


def test_an_interrupt_does_not_end_a_later_wait(server, pair):
    a, mine, b, theirs = pair
    a.lock(mine)
    b.interrupt()
    with failing(errno.ETIMEDOUT):
        b.finish(b.start("lock", theirs, POSIX, 0, 0, 300))


def test_waiters_are_served_in_order(server, library):
    """The shared waiter could join the holder, but is behind one who could not."""
    sessions = [library(server) for _ in range(4)]
    files = [session.open("doc") for session in sessions]
    sessions[0].lock(files[0], SHARED)
    threads = {}
    for turn, flags in [(1, POSIX), (2, SHARED), (3, POSIX)]:
        threads[turn] = sessions[turn].start("lock", files[turn], flags, 0, 0, FOREVER)
        await_waiters(server, turn)
    for turn, thread in threads.items():
        sessions[turn - 1].unlock(files[turn - 1])
        sessions[turn].finish(thread)
        assert [row["pid"] for row in locks(server)] == [sessions[turn].process.pid]


def test_more_threads_can_wait_than_the_session_has_slots(server, library):
    a, b = library(server), library(server)
    mine, theirs = a.open("doc"), b.open("doc")
    a.lock(mine)
    threads = [b.start("lock", theirs, MANDATORY, at, 1, FOREVER) for at in range(100)]
    b.mkdir("still-works")
    a.unlock(mine)
    for thread in threads:
        b.finish(thread)
    assert len(locks(server)) == len(threads)


@pytest.mark.parametrize("size", [2, 3])
def test_the_wait_that_closes_a_cycle_is_refused(server, library, size):
    sessions = [library(server) for _ in range(size)]
    own = [session.open(f"doc{n}") for n, session in enumerate(sessions)]
    wanted = [session.open(f"doc{(n + 1) % size}") for n, session in enumerate(sessions)]
    for session, file in zip(sessions, own):
        session.finish(session.start("lock", file, POSIX, 0, 0, 0, thread=0))
    for waiting, (session, file) in enumerate(zip(sessions, wanted)):
        await_waiters(server, waiting)
        session.start("lock", file, POSIX, 0, 0, FOREVER, thread=0)
    with failing(errno.EDEADLK):
        sessions[-1].finish(0)
    for n in reversed(range(size - 1)):
        sessions[n + 1].unlock(own[n + 1])
        sessions[n].finish(0)


@pytest.mark.parametrize("flags", [USUAL, UNCACHED])
def test_a_thread_may_not_wait_for_itself(server, library, flags):
    a = library(server)
    first, second = a.open("doc", flags), a.open("doc", flags)
    a.finish(a.start("lock", first, POSIX, 0, 0, 0, thread=0))
    with failing(errno.EDEADLK):
        a.finish(a.start("lock", second, POSIX, 0, 0, FOREVER, thread=0))


@pytest.mark.parametrize("rules", RULES)
def test_locks_cost_no_request_under_an_exclusive_grant(server, library, rules):
    a = library(server)
    file = a.open("doc")
    before = a.counter("requests")
    for at in range(50):
        a.lock(file, rules, at, 1, FOREVER)
        a.unlock(file, rules, at, 1)
    a.lock(file, rules, 0, 1)
    assert (a.counter("requests"), a.oplock(file), locks(server)) == (before, BATCH, [])


@pytest.mark.parametrize("count", [1, 3000])
@pytest.mark.parametrize("rules, name", [(POSIX, "posix"), (MANDATORY, "windows")])
def test_kept_locks_reach_the_server_before_another_open(server, library, rules, name, count):
    a, b = library(server), library(server)
    mine = a.open("doc")
    for at in range(count + 1):
        a.lock(mine, rules, 2 * at, 1)
    a.unlock(mine, rules, 2 * count, 1)
    assert locks(server) == []
    theirs = b.open("doc")
    assert not could_lock(b, theirs, POSIX, 2 * count - 2, 1)
    assert sorted((row["rules"], row["range"]) for row in locks(server)) == sorted(
        (name, f"{2 * at}+1") for at in range(count))
    a.unlock(mine, rules, 0, 1)
    assert could_lock(b, theirs, POSIX, 0, 1)


def test_kept_locks_still_stack_after_they_are_handed_over(server, library):
    a, b = library(server), library(server)
    mine = a.open("doc")
    for flags in (MANDATORY, MANDATORY | SHARED, MANDATORY | SHARED):
        a.lock(mine, flags, 0, 2)
    theirs = b.open("doc")
    for expected in ("xx", "ss", "ss"):
        assert picture(b, theirs) == expected + "........"
        a.unlock(mine, MANDATORY, 0, 2)
    assert locks(server) == []


def test_nothing_is_cached_under_anothers_mandatory_lock(server, library):
    (server.root / "doc").write_bytes(b"0123456789")
    a, b = library(server), library(server)
    mine, theirs = a.open("doc", UNCACHED), b.open("doc", READ)
    assert b.read(theirs) == b"0123456789"
    a.lock(mine, MANDATORY, 0, 1)
    for _ in range(3):
        before = b.counter("requests")
        assert b.read(theirs, 2, 5) == b"56"
        assert b.counter("requests") > before
    with failing(errno.EACCES):
        b.read(theirs)


def test_a_kept_lock_bars_smb(smb_server, smb, library):
    a = library(smb_server)
    mine = a.open("doc")
    a.write(mine, b"0123456789", 0)
    a.lock(mine, MANDATORY, 0, 2)
    a.lock(mine, POSIX, 4, 2)
    theirs = smb.create("doc")
    with refused("FILE_LOCK_CONFLICT"):
        smb.read(theirs, 1, 1)
    with refused("LOCK_NOT_GRANTED"):
        smb.lock(theirs, 5, 1)
    assert smb.read(theirs, 2) == b"23456789"


def test_smbs_lock_bars_the_library(smb_server, smb, library):
    smb.put("doc", b"0123456789")
    a = library(smb_server)
    mine, theirs = a.open("doc"), smb.create("doc")
    assert a.read(mine) == b"0123456789"
    smb.lock(theirs, 2, 2)
    with failing(errno.EACCES):
        a.read(mine)
    assert picture(a, mine) == "..xx......"
    waiter = a.start("lock", mine, MANDATORY, 0, 10, FOREVER)
    await_waiters(smb_server)
    smb.lock(theirs, 2, 2, smb2.UNLOCK)
    a.finish(waiter)
    assert a.read(mine) == b"0123456789"


@pytest.mark.parametrize("flags, offset, length", [
    (MANDATORY | WHOLE_FILE, 0, 1), (8, 0, 1), (POSIX, 2**64 - 1, 2), (MANDATORY, 2**64 - 1, 2)])
def test_bad_arguments(server, library, flags, offset, length):
    a = library(server)
    file = a.open("doc")
    for call in (a.lock, a.unlock):
        with failing(errno.EINVAL):
            call(file, flags, offset, length)


def test_only_an_exclusive_posix_lock_needs_write_access(server, library):
    (server.root / "doc").touch()
    a = library(server)
    file = a.open("doc", READ)
    with failing(errno.EBADF):
        a.lock(file)
    for flags in (SHARED, MANDATORY, WHOLE_FILE):
        assert could_lock(a, file, flags, 0, 1)
