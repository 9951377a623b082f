"""libtenure's logical locks, semaphores and lock sets."""

import errno
import os

import pytest

from library import ASK_NONE, FOREVER, MANDATORY, POSIX, SHARED, USUAL, WHOLE_FILE
from locking import await_waiters, locks
from mounts import failing

pytestmark = pytest.mark.threaded


@pytest.fixture
def a(server, library):
    return library(server)


@pytest.fixture
def b(server, library):
    return library(server)


def test_a_name_is_locked_as_a_whole(server, a, b):
    mine, theirs = a.open_name("any/../text"), b.open_name("any/../text")
    a.lock(mine, SHARED)
    b.lock(theirs, SHARED)
    b.unlock(theirs)
    waiter = b.start("lock", theirs, POSIX, 5, 1, FOREVER)
    await_waiters(server)
    a.close(mine)
    b.finish(waiter)
    with failing(errno.EAGAIN):
        a.lock(a.open_name("any/../text"), SHARED, 0, 1)
    assert os.listdir(server.root) == []


def test_names_files_and_semaphores_do_not_meet(server, a, b):
    a.lock(a.open_name("job"))
    b.lock(b.open_name("Job"))
    b.lock(b.open("job", USUAL | ASK_NONE), WHOLE_FILE)
    b.wait(b.open_semaphore("job", 1))
    assert len(locks(server)) == 4


def test_a_name_is_the_whole_shares(server, library, a):
    a.mkdir("dir")
    a.lock(a.open_name("job"))
    below = library(server, "dir")
    with failing(errno.EAGAIN):
        below.lock(below.open_name("job"))


def test_bad_names_and_counts(a):
    a.close(a.open_name("n" * 255))
    with failing(errno.ENAMETOOLONG):
        a.open_name("n" * 256)
    with failing(errno.EINVAL):
        a.open_name("")
    with failing(errno.EINVAL):
        a.open_semaphore("job", 0)


def test_each_kind_takes_only_its_own_calls(a):
    file, name, semaphore = a.open("doc"), a.open_name("job"), a.open_semaphore("job", 1)
    for call, *arguments in [(a.lock, semaphore), (a.unlock, semaphore), (a.lock, name, MANDATORY),
                             *((call, each) for call in (a.wait, a.signal, a.examine)
                               for each in (file, name))]:
        with failing(errno.EINVAL):
            call(*arguments)
    a.lock(name)


@pytest.mark.parametrize("call", [("read", 1, 0), ("write", b"x", 0), ("append", b"x"), ("flush",),
                                  ("truncate", 0), ("allocate", 0, 1), ("fstat",)],
                         ids=lambda call: call[0])
def test_a_name_is_no_file(a, call):
    name = a.open_name("job")
    a.lock(name)
    with failing(errno.EBADF, errno.EINVAL):
        a.call(call[0], name, *call[1:])
    a.unlock(name)


def test_a_semaphore_counts(server, a, b):
    mine, theirs = a.open_semaphore("job", 2), b.open_semaphore("job", 5)
    assert b.examine(theirs) == (2, 2)
    a.wait(mine)
    a.wait(mine)
    with failing(errno.EAGAIN):
        b.wait(theirs)
    with failing(errno.ETIMEDOUT):
        b.wait(theirs, 20)
    with failing(errno.EINVAL):
        b.signal(theirs)
    waiter = b.start("wait", theirs, FOREVER)
    await_waiters(server)
    a.signal(mine)
    b.finish(waiter)
    assert a.examine(mine) == (0, 2)
    a.close(mine)
    assert b.examine(theirs) == (1, 1)
    b.close(theirs)
    assert a.examine(a.open_semaphore("job", 5)) == (5, 1)


def test_units_go_to_waiters_in_order(server, a, b):
    mine = a.open_semaphore("job", 1)
    a.wait(mine)
    waiters = []
    for semaphore in [b.open_semaphore("job", 1) for _ in range(4)]:
        waiters.append((semaphore, b.start("wait", semaphore, FOREVER)))
        await_waiters(server, len(waiters))
    a.signal(mine)
    for semaphore, thread in waiters:
        b.finish(thread)
        assert a.examine(mine) == (0, 5)
        b.signal(semaphore)


def test_a_killed_clients_units_return(start_server, library):
    server = start_server("--set", "session-lease=2s")
    a, b = library(server), library(server)
    mine, theirs = a.open_semaphore("job", 2), b.open_semaphore("job", 2)
    a.wait(mine)
    a.wait(mine)
    waiter = b.start("wait", theirs, FOREVER)
    await_waiters(server)
    a.kill()
    b.finish(waiter)
    assert b.examine(theirs)[0] == 1


def one_of_each(session):
    return [(session.open("one"), POSIX, 0, 4), (session.open("two"), MANDATORY, 0, 4),
            (session.open_name("job"), 0, 0, 0), (session.open_semaphore("job", 1), 0, 0, 0)]


@pytest.mark.parametrize("taken", range(4))
def test_a_set_is_taken_whole_or_not_at_all(server, a, b, taken):
    whole, part = a.lockset(*one_of_each(a)), b.lockset(one_of_each(b)[taken])
    b.lockset_lock(part, 0)
    for timeout_ms, error in [(0, errno.EAGAIN), (20, errno.ETIMEDOUT)]:
        with failing(error):
            a.lockset_lock(whole, timeout_ms)
    waiter = a.start("lockset_lock", whole, FOREVER)
    await_waiters(server, 4)
    assert [row["pid"] for row in locks(server)] == [b.process.pid]
    b.lockset_release(part)
    a.finish(waiter)
    assert [row["pid"] for row in locks(server)] == [a.process.pid] * 4


def test_a_set_is_released_to_be_locked_again_and_cleared_for_good(server, a):
    members = one_of_each(a)
    whole = a.lockset(*members)
    for end in (a.lockset_release, a.lockset_clear):
        a.lockset_lock(whole, 0)
        assert len(locks(server)) == 4
        with failing(errno.EBUSY):
            a.lockset_lock(whole, 0)
        with failing(errno.EBUSY):
            a.lockset_log(whole, *members[0])
        end(whole)
        assert locks(server) == []
    a.lockset_log(whole, *members[2])
    a.lockset_lock(whole, 0)
    assert len(locks(server)) == 1
    a.lockset_free(whole)
    assert locks(server) == []


def test_a_set_is_kept_in_the_client_whole_or_not_at_all(server, a):
    one, two, rival = a.open("one"), a.open("two"), a.open("two")
    before = a.counter("requests")
    both = a.lockset((one, MANDATORY, 0, 1), (two, MANDATORY, 0, 1))
    a.lock(rival)
    with failing(errno.EAGAIN):
        a.lockset_lock(both, 0)
    a.unlock(rival)
    a.lockset_lock(both, 0)  # the first would be in its own way, had it been taken before
    with failing(errno.EAGAIN):
        a.lock(rival)
    assert a.counter("requests") == before


def test_sets_in_opposite_orders_do_not_deadlock(server, library, a, b):
    gate = library(server)
    both = gate.lockset(*((gate.open_name(name), 0, 0, 0) for name in "xy"))
    gate.lockset_lock(both, 0)
    waiters = []
    for session, order in [(a, "xy"), (b, "yx")]:
        wanted = session.lockset(*((session.open_name(name), 0, 0, 0) for name in order))
        waiters.append((session, wanted, session.start("lockset_lock", wanted, FOREVER)))
        await_waiters(server, 2 * len(waiters))
    gate.lockset_release(both)
    for session, wanted, thread in waiters:
        session.finish(thread)
        assert [row["pid"] for row in locks(server)] == [session.process.pid] * 2
        session.lockset_release(wanted)


def test_a_set_takes_several_units_but_not_more_than_there_are(a):
    semaphore = a.open_semaphore("job", 3)
    with failing(errno.EINVAL):
        a.lockset_lock(a.lockset(*[(semaphore, 0, 0, 0)] * 4), FOREVER)
    a.lockset_lock(a.lockset(*[(semaphore, 0, 0, 0)] * 2), 0)
    assert a.examine(semaphore) == (1, 1)


def test_what_a_set_refuses(server, a):
    file = a.open("doc", USUAL | ASK_NONE)
    with failing(errno.EINVAL):
        a.lockset((file, MANDATORY | WHOLE_FILE, 0, 1))
    with failing(errno.EINVAL):
        a.lockset_lock(a.lockset((file, MANDATORY, 0, 2), (file, MANDATORY, 1, 2)), FOREVER)
    full = a.lockset(*((file, MANDATORY, at, 1) for at in range(256)))
    with failing(errno.ERANGE):
        a.lockset_log(full, file, MANDATORY, 256, 1)
    a.lockset_lock(full, 0)
    assert len(locks(server)) == 256
