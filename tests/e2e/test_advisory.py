"""Advisory locks on the wire: between owners, sessions and doors, and how waits end."""

import pytest

import native as n
import smb2 as s
from native import EXCLUSIVE, FOREVER, SHARED, UNLOCK, WHOLE_FILE, Op, refused

pytestmark = pytest.mark.threaded


@pytest.fixture
def server(smb_server):
    return smb_server


@pytest.fixture
def mine(client):
    return client.open("f")


@pytest.fixture
def theirs(other):
    return other.open("f")


def in_the_way(client, handle, *arguments, **options):
    found = client.test_lock(handle, *arguments, **options)
    return found.kind, found.offset, found.length


def test_ranges_merge_split_and_change_kind(client, other, mine, theirs):
    client.run(Op.lock(mine, SHARED, 10, 10), Op.lock(mine, SHARED, 20, 0))
    assert in_the_way(other, theirs, EXCLUSIVE) == (SHARED, 10, 0)
    client.run(Op.lock(mine, UNLOCK, 15, 5), Op.lock(mine, EXCLUSIVE, 30, 2))
    assert in_the_way(other, theirs, EXCLUSIVE, 0, 20) == (SHARED, 10, 5)
    assert in_the_way(other, theirs, SHARED) == (EXCLUSIVE, 30, 2)
    other.run(Op.lock(theirs, EXCLUSIVE, 15, 5), Op.lock(theirs, SHARED, 32, 0))
    with refused("locked"):
        client.lock(mine, EXCLUSIVE, 30, 3)


def test_a_lock_is_the_owners_through_any_handle(client, other, mine, theirs):
    second = client.open("f")
    client.run(Op.lock(mine, EXCLUSIVE, pid=42), Op.lock(second, EXCLUSIVE, pid=42))
    assert client.test_lock(mine, SHARED, owner=2).pid == 42
    assert other.test_lock(theirs, SHARED).pid == 0
    client.close(mine)
    waiting = other.park(Op.lock(theirs, SHARED, wait_ms=FOREVER))
    client.close(second)
    other.results(waiting)


def test_whole_file_locks_meet_only_their_like(client, other, mine, theirs):
    client.run(Op.lock(mine, EXCLUSIVE), Op.lock(mine, SHARED, rules=WHOLE_FILE))
    other.lock(theirs, SHARED, rules=WHOLE_FILE)
    waiting = client.park(Op.lock(mine, EXCLUSIVE, rules=WHOLE_FILE, wait_ms=FOREVER))
    converting = other.send(Op.lock(theirs, EXCLUSIVE, rules=WHOLE_FILE, wait_ms=FOREVER))
    other.results(converting)
    assert client.is_waiting(waiting)
    other.lock(theirs, UNLOCK, rules=WHOLE_FILE)
    client.results(waiting)


def test_waiters_are_served_in_order_and_unlocking_gets_past_full_slots(client, mine):
    client.lock(mine, EXCLUSIVE)
    waiting = [client.park(Op.lock(mine, EXCLUSIVE, owner=owner + 2, wait_ms=FOREVER))
               for owner in range(n.SLOTS)]
    for owner, xid in enumerate(waiting, 1):
        assert client.is_waiting(xid)
        client.run(Op.lock(mine, UNLOCK, owner=owner), slot=n.SLOTS)
        client.results(xid)


def test_a_wait_ends_by_a_cancel_or_a_close(client, other, mine, theirs):
    client.lock(mine, EXCLUSIVE)
    cancelled, closed = (other.park(Op.lock(theirs, SHARED, wait_ms=FOREVER)) for _ in range(2))
    other.cancel(cancelled)
    assert other.reply(cancelled).status == "cancelled"
    other.close(theirs)
    assert other.reply(closed).status == "bad-handle"
    client.lock(mine, UNLOCK)
    assert client.test_lock(mine, EXCLUSIVE).kind == UNLOCK


def test_locks_and_waits_end_with_their_session(server, connect, client, other, mine, theirs):
    third = connect(server, local=True)
    other.lock(theirs, EXCLUSIVE)
    third.park(Op.lock(third.open("f"), EXCLUSIVE, wait_ms=FOREVER))
    waiting = client.park(Op.lock(mine, EXCLUSIVE, wait_ms=FOREVER))
    third.hang_up()
    other.hang_up()
    assert client.reply(waiting).status == "ok"


def test_they_break_no_grant_and_bar_no_io(client, other, mine, theirs):
    assert other.acquire("f").rights == n.READ_HANDLE
    client.lock(mine, EXCLUSIVE)
    assert other.is_quiet()
    other.write(theirs, 0, b"x")
    got = client.acquire("f", room=1)
    assert (got.flags, got.data) == (n.HAS_CONTENTS, b"x")


def test_they_and_smb_locks_exclude_each_other(smb, client, mine):
    file = smb.create("f")
    smb.lock(file, 0, 10)
    assert in_the_way(client, mine, SHARED) == (EXCLUSIVE, 0, 10)
    waiting = client.park(Op.lock(mine, SHARED, 9, 1, wait_ms=FOREVER))
    smb.lock(file, 0, 10, s.UNLOCK)
    client.results(waiting)
    with refused("LOCK_NOT_GRANTED"):
        smb.lock(file, 0, 10)
    waiting = smb.park(s.Op.lock(file, 0, 10, s.EXCLUSIVE))
    client.lock(mine, UNLOCK)
    smb.result(waiting)


def test_what_is_refused(client, mine):
    reading, peeking = client.open("f", n.READ), client.open("f", 0)
    client.lock(reading, EXCLUSIVE, rules=WHOLE_FILE)
    for step, status in ((Op.lock(reading, EXCLUSIVE), "access-denied"),
                         (Op.lock(peeking, SHARED), "access-denied"),
                         (Op.lock(mine, SHARED, 2, 2**64 - 1), "range"),
                         (Op.lock(mine, SHARED, 1, 2**64 - 1), "invalid"),
                         (Op.lock(mine, 4), "invalid"), (Op.test_lock(mine, 4), "invalid"),
                         (Op.lock("f", SHARED), "invalid"), (Op.lock(999, SHARED), "bad-handle")):
        with refused(status):
            client.run(step)


def test_a_session_has_only_so_many(other, theirs):
    most = 256 * 1024
    for first in range(0, most, n.MAX_STEPS):
        other.run(*(Op.lock(theirs, SHARED, 2 * (first + i), 1) for i in range(n.MAX_STEPS)))
    with refused("no-memory"):
        other.lock(theirs, SHARED, 2 * most, 1)
    other.close(theirs)
    other.lock(other.open("f"), SHARED)
