"""Locks on the wire beyond the advisory: Windows' rules, sets, deadlocks, names and semaphores."""

import random
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import native as n
import smb2 as s
from harness import wait_until
from native import (EXCLUSIVE, FOREVER, JUST_OPENED, SHARED, UNIT, UNLOCK, UNLOCK_ALL, WHOLE_FILE,
                    WINDOWS, Op, member, refused)

pytestmark = pytest.mark.threaded

HANDLES = 0  # the owner that stands for the handle


@pytest.fixture
def server(smb_server):
    return smb_server


@pytest.fixture
def mine(client):
    return client.open("f")


@pytest.fixture
def theirs(other):
    return other.open("f")


def listed(server, state="held"):
    return sorted(row["range"] or row["rules"] for row in server.admin("locks")
                  if row["state"] == state)


def test_a_handles_lock_bars_other_handles_and_ends_with_it(client, mine):
    second = client.open("f")
    client.run(Op.lock(mine, EXCLUSIVE, 0, 4, HANDLES, WINDOWS), Op.write(mine, 0, b"mine"))
    for target in second, "f":
        with refused("locked"):
            client.read(target)
    assert client.test_lock(second, SHARED, owner=HANDLES)[1:5] == (EXCLUSIVE, 0, 4, WINDOWS)
    client.close(mine)
    assert client.read(second) == b"mine"


def test_another_owners_lock_bars_only_other_sessions(client, other, smb, mine, theirs):
    second = client.open("f")
    client.lock(mine, EXCLUSIVE, 0, 4, rules=WINDOWS)
    client.run(Op.close(mine), Op.write(second, 0, b"ours"), Op.read("f"))
    with refused("locked"):
        other.read(theirs)
    with refused("LOCK_NOT_GRANTED"):
        smb.lock(smb.create("f"), 3, 1)
    client.lock(second, UNLOCK_ALL, rules=WINDOWS)
    assert other.read(theirs) == b"ours"


def test_each_wait_ends_at_its_own_limit(server, client, other, mine, theirs):
    client.lock(mine, EXCLUSIVE)
    long = other.park(Op.lock(theirs, SHARED, wait_ms=3600_000))
    began = time.monotonic()
    for xid in [other.send(Op.lock(theirs, SHARED, wait_ms=ms)) for ms in (100, 1, 200)]:
        assert other.reply(xid).status == "timed-out"
    assert time.monotonic() - began > 0.19
    assert listed(server, "waiting") == ["0+"]
    client.lock(mine, UNLOCK)
    other.results(long)


def test_smb_and_native_waiters_share_one_queue(smb, client, other, mine, theirs):
    file = smb.create("f")
    client.lock(mine, SHARED)
    writer = smb.park(s.Op.lock(file, 0, 1, s.EXCLUSIVE))
    reader = other.park(Op.lock(theirs, SHARED, wait_ms=FOREVER))
    client.lock(mine, UNLOCK)
    smb.result(writer)
    assert other.is_waiting(reader)
    smb.lock(file, 0, 1, s.UNLOCK)
    other.results(reader)


def test_a_cycle_that_smb_closes_is_told_to_the_native_waiter(smb, client, mine):
    file = smb.create("f")
    smb.lock(file, 0, 1)
    client.lock(mine, EXCLUSIVE, 1, 1)
    native = client.park(Op.lock(mine, EXCLUSIVE, 0, 1, wait_ms=FOREVER))
    closing = smb.park(s.Op.lock(file, 1, 1, s.EXCLUSIVE))
    assert client.reply(native).status == "deadlock"
    client.lock(mine, UNLOCK)
    smb.result(closing)


def test_only_one_party_deadlocks_with_itself(client, mine):
    client.lock(mine, EXCLUSIVE, owner=1, party=7)
    with refused("deadlock"):
        client.lock(mine, EXCLUSIVE, owner=2, party=7, wait_ms=FOREVER)
    waiting = client.park(Op.lock(mine, EXCLUSIVE, owner=2, party=8, wait_ms=FOREVER))
    client.lock(mine, UNLOCK, owner=1)
    client.results(waiting)


def test_a_large_set_breaks_each_cache_and_lets_none_back_while_it_waits(server, client, other):
    names = [f"f{i}" for i in range(n.MAX_SET)]
    handles = [client.open(name) for name in names]
    other.lock(other.open(names[-1]), SHARED)
    for name in names[0], names[9]:
        assert other.acquire(name, n.LEVEL2).rights == n.LEVEL2
    waiting = client.park(Op.lock_set(
        *(member(handle, EXCLUSIVE, 0, 1, rules=WINDOWS) for handle in handles), wait_ms=FOREVER))
    other.ack(other.notice())
    second = other.notice()
    assert other.acquire(names[0], n.LEVEL2).rights == n.NONE
    other.ack(second)
    wait_until(lambda: len(listed(server, "waiting")) == n.MAX_SET)
    assert other.acquire(names[9], n.LEVEL2, waits=True).flags == n.HAS_LOCKS
    other.lock(other.open(names[-1]), UNLOCK)
    client.results(waiting)
    assert listed(server) == ["0+1"] * n.MAX_SET
    client.lock_set(*(member(handle, UNLOCK, 0, 1, rules=WINDOWS) for handle in handles))
    assert other.acquire(names[0], n.LEVEL2).rights == n.LEVEL2


def test_a_set_stops_waiting_when_any_of_its_handles_closes(server, client, other, mine, theirs):
    name = client.open_name("job")
    other.lock(theirs, EXCLUSIVE)
    waiting = client.park(Op.lock_set(member(mine, SHARED), member(name, SHARED, rules=WHOLE_FILE),
                                      wait_ms=FOREVER))
    server.admin("close", id=name.handle)
    assert client.reply(waiting).status == "bad-handle"
    assert listed(server, "waiting") == []


def test_kept_locks_arrive_before_the_break_is_answered(server, client, other):
    file = client.open("f", n.READ, rights=n.BATCH)
    reading = other.park(Op.read("f", 20, 1))
    notice = client.notice()
    client.run(Op.lock_set(member(file, EXCLUSIVE, 0, 10), member(file, UNLOCK, 4, 2),
                           member(file, UNLOCK, 0, 1, rules=WINDOWS),
                           member(file, EXCLUSIVE, 20, 1, rules=WINDOWS), were_kept=True),
               Op.ack(notice), slot=n.SLOTS)
    assert other.reply(reading).status == "locked"
    assert listed(server) == ["0+4", "20+1", "6+4"]
    with refused("revoked"):
        client.lock_set(member(file, UNLOCK, 0, 4), member(file, SHARED, 30, 1),
                        member(file, UNLOCK, 6, 4), were_kept=True)
    assert listed(server) == ["20+1", "6+4"]


def test_nobody_may_keep_locks_beside_one_that_outlives_its_open_for_data(client, other, theirs):
    other.run(Op.lock(theirs, EXCLUSIVE), Op.open("f", 0), Op.close(theirs))
    assert client.open("f", rights=n.BATCH).rights == n.LEVEL2


def test_locks_and_units_end_with_the_lease(start_server, connect):
    server = start_server("--set", "session-lease=500ms")
    silent, alive = connect(server), connect(server)

    def everything(client):
        return Op.lock_set(member(client.open("f"), EXCLUSIVE, 0, 1, HANDLES, WINDOWS),
                           member(client.open_name("job"), EXCLUSIVE, rules=WHOLE_FILE),
                           member(client.open_name("pool", 1), SHARED, rules=UNIT), wait_ms=FOREVER)

    silent.run(everything(silent))
    waiting = alive.park(everything(alive))
    wait_until(lambda: alive.renew() and not alive.is_waiting(waiting))
    alive.results(waiting)


def test_names_belong_to_a_share_and_need_no_right_to_write(start_server, connect, tmp_path):
    server = start_server("--read-only", f"second={tmp_path}")
    here, there = connect(server), connect(server, share="second")
    same = connect(server, share="SECOND")
    take = Op.open_name("job"), Op.lock(JUST_OPENED, EXCLUSIVE, rules=WHOLE_FILE)
    assert here.run(*take)[0].id != there.run(*take)[0].id
    with refused("locked"):
        same.run(*take)
    assert same.run(Op.open_name("job", 3), Op.lock(JUST_OPENED, SHARED, rules=UNIT),
                    Op.examine(JUST_OPENED))[2] == (3, 2, 1, 0)
    with refused("no-share"):
        connect(server, share="").open_name("job")


def test_names_count_as_opens(start_server, connect):
    client = connect(start_server("--set", "opens-per-client=16"))
    handles = [client.open_name(str(number), number % 2) for number in range(16)]
    with refused("too-many-open"):
        client.open_name("more")
    client.run(Op.close(handles[0]), Op.open_name("more"))


@pytest.mark.parametrize("count", [0, 1], ids=["name", "semaphore"])
def test_no_file_operation_takes_a_name(client, mine, count):
    name = client.open_name("f", count)
    for step in (Op.read(name), Op.write(name, 0, b"x"), Op.flush(name), Op.extents(name),
                 Op.change_space(name, n.RESIZE, 0), Op.copy(name, 0, 1, mine, 0),
                 Op.copy(mine, 0, 1, name, 0), Op.stat(name), Op.set_attr(name, 0o600),
                 Op.list(name), Op.readlink(name), Op.link(name, "g"), Op.rename(name, "g"),
                 Op.set_delete_pending(name), Op.get_xattr(name, "user.a"), Op.list_xattrs(name),
                 Op.set_xattr(name, "user.a", b""), Op.remove_xattr(name, "user.a"), Op.space(name),
                 Op.await_breaks(name), Op.acquire(name), Op.watch(name), Op.lock(name, SHARED),
                 Op.lock(name, SHARED, rules=WINDOWS), Op.test_lock(name, SHARED),
                 Op.lock(name, SHARED, rules=WHOLE_FILE if count else UNIT)):
        assert client.reply(client.send(step)).status == "invalid", step
    with refused("stale"):
        client.stat(name.id)


def test_what_is_refused(server, client, mine):
    pool, directory = client.open_name("pool", 1), client.open("", n.READ)
    unit, fine = member(pool, SHARED, rules=UNIT), member(mine, SHARED, 50, 1)
    for step, status in (
            (Op.open_name(""), "invalid"),
            (Op.examine(mine), "invalid"),
            (Op.examine(client.open_name("pool")), "invalid"),
            (Op.examine(999), "bad-handle"),
            (Op.lock(mine, SHARED, rules=UNIT), "invalid"),
            (Op.lock(mine, SHARED, rules=4), "invalid"),
            (Op.lock(pool, EXCLUSIVE, rules=UNIT), "invalid"),
            (Op.lock(pool, UNLOCK, rules=UNIT), "not-locked"),
            (Op.lock(directory, SHARED, rules=WINDOWS), "is-a-directory"),
            (Op.lock(mine, SHARED, 2**64 - 1, 2, rules=WINDOWS), "range"),
            (Op.lock_set(fine, member(mine, 2**32 - 1)), "invalid"),
            (Op.lock_set(fine, member(mine, SHARED, rules=2**32 - 1)), "invalid"),
            (Op.lock_set(fine, member(999, SHARED)), "bad-handle"),
            (Op.lock_set(fine, member(mine, UNLOCK)), "invalid"),
            (Op.lock_set(fine, member(mine, EXCLUSIVE, owner=2), wait_ms=FOREVER), "invalid"),
            (Op.lock_set(fine, unit, unit, wait_ms=FOREVER), "invalid"),
            (Op.lock_set(*[member(mine, EXCLUSIVE, 0, 1, rules=WINDOWS)] * 2), "locked"),
            (Op.lock_set(unit, were_kept=True), "revoked"),
            (Op.lock_set(), "ok")):
        assert client.reply(client.send(step)).status == status, step
    assert listed(server) == []
    with pytest.raises(n.Disconnected):
        n.Client(server).lock_set(*[fine] * (n.MAX_SET + 1))


def test_counters_come_out_right_under_locks_taken_in_any_order(server, connect):
    names, clients, rounds = "abc", 6, 150
    for name in names:
        (server.root / name).write_text("0")

    def work(client):
        chance = random.Random(client.session.id)
        files, pool = [client.open(name) for name in names], client.open_name("pool", 4)
        for _ in range(rounds):
            client.lock(pool, SHARED, rules=UNIT, wait_ms=FOREVER)
            take_all(client, chance, files)
            for file in files:
                client.write(file, 0, b"%d" % (int(client.read(file)) + 1))
            client.lock_set(*(member(file, UNLOCK) for file in files),
                            member(pool, UNLOCK, rules=UNIT))

    def take_all(client, chance, files):
        while True:
            first, *rest = (member(file, EXCLUSIVE) for file in chance.sample(files, len(files)))
            status = client.reply(client.send(
                Op.lock_set(first, wait_ms=FOREVER),
                Op.lock_set(*rest, wait_ms=chance.choice([1, FOREVER])))).status
            if status == "ok":
                return
            assert status in ("deadlock", "timed-out")
            client.lock_set(*(member(file, UNLOCK) for file in files))

    with ThreadPoolExecutor(clients) as threads:
        list(threads.map(work, [connect(server, local=True) for _ in range(clients)]))
    assert {(server.root / name).read_text() for name in names} == {str(clients * rounds)}
