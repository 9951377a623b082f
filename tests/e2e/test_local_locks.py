"""Clients' locks against those of local programs."""

import fcntl
import os
import random
from fcntl import F_RDLCK, F_UNLCK, F_WRLCK

import pytest

import native as n
import smb2
from library import READ, WHOLE_FILE
from locking import FLOCK, lock
from mounts import opened
from native import Op, refused

pytestmark = pytest.mark.threaded


@pytest.fixture
def server(nfs_server):
    return nfs_server


@pytest.fixture
def local(server):
    with opened(server.root / "f") as file:
        yield file


def strongest(local, offset):
    """What the server has of this byte, as a local program finds it."""
    for asked, found in (F_RDLCK, n.EXCLUSIVE), (F_WRLCK, n.SHARED):
        answer = fcntl.fcntl(local, fcntl.F_OFD_GETLK, FLOCK.pack(asked, 0, offset, 1, 0))
        if FLOCK.unpack(answer)[0] != F_UNLCK:
            return found
    return n.UNLOCK


def attempt(client, *arguments, **options):
    return client.reply(client.send(Op.lock(*arguments, **options))).status == "ok"


@pytest.mark.parametrize("seed", range(3))
def test_the_kernel_has_the_union_of_the_clients_locks(local, client, other, seed):
    chance, size = random.Random(seed), 24
    owners = [(each, each.open("f"), owner) for each in (client, other) for owner in (1, 2)]
    model = [[n.UNLOCK] * size for _ in owners]
    assert lock("ofd", local, F_RDLCK, 10, 2)
    for _ in range(300):
        who, kind = chance.randrange(len(owners)), chance.choice([0, 0, 1, 1, 2])
        start = chance.randrange(size)
        span = range(start, chance.randint(start + 1, min(size, start + 8)))
        rivals = [row[at] for row in model if row is not model[who] for at in span]
        rivals += [n.SHARED for at in span if at in (10, 11)]
        is_free = kind == n.UNLOCK or kind + max(rivals) <= n.EXCLUSIVE
        session, handle, owner = owners[who]
        assert attempt(session, handle, kind, start, len(span), owner) == is_free
        for at in span if is_free else ():
            model[who][at] = kind
        assert [strongest(local, at) for at in range(size)] == list(map(max, *model))
    client.log_off()
    other.run(*(Op.close(handle) for _, handle, _ in owners[2:]))
    assert lock("ofd", local, F_WRLCK, waits=True)


@pytest.mark.parametrize("kind, rules", [("posix", n.POSIX), ("ofd", n.WINDOWS),
                                         ("flock", n.WHOLE_FILE)])
def test_each_waits_for_the_other(server, agent, client, kind, rules):
    program = agent()
    file = program(os.open, server.root / "f", os.O_RDWR | os.O_CREAT)
    held, span = client.open("f"), (0, 0 if kind == "flock" else 4)
    assert program(lock, kind, file, F_RDLCK)
    assert not attempt(client, held, n.EXCLUSIVE, *span, rules=rules)
    with refused("timed-out"):
        client.lock(held, n.EXCLUSIVE, *span, rules=rules, wait_ms=30)
    waiting = client.park(Op.lock(held, n.EXCLUSIVE, *span, rules=rules, wait_ms=n.FOREVER))
    program(lock, kind, file, F_UNLCK)
    client.results(waiting)
    assert not program(lock, kind, file, F_RDLCK)
    program.begin(lock, kind, file, F_WRLCK, 0, 0, True)
    client.close(held)
    assert program.result()


def test_a_wait_for_a_local_lock_can_be_cancelled_and_leaves_nothing(local, client):
    held = client.open("f")
    assert lock("ofd", local, F_WRLCK, 8, 1)
    waiting = client.park(Op.lock_set(n.member(held, n.EXCLUSIVE, 0, 1),
                                      n.member(held, n.EXCLUSIVE, 8, 1), wait_ms=n.FOREVER))
    client.cancel(waiting)
    assert client.reply(waiting).status == "cancelled" and strongest(local, 0) == n.UNLOCK


def test_a_wait_for_a_local_lock_holds_no_other_client_up(local, client, other):
    assert lock("ofd", local, F_WRLCK, 0, 1)
    waiting = client.park(Op.lock(client.open("f"), n.EXCLUSIVE, 0, 100, wait_ms=n.FOREVER))
    held = other.open("f")
    other.run(Op.lock(held, n.EXCLUSIVE, 50, 1), Op.lock(held, n.EXCLUSIVE, 60, 1, wait_ms=9000))
    lock("ofd", local, F_UNLCK)
    assert client.is_waiting(waiting)
    other.close(held)
    client.results(waiting)


def test_a_test_finds_a_local_lock(local, client, v4):
    assert lock("ofd", local, F_WRLCK, 5, 3)
    found = client.test_lock(client.open("f"), n.SHARED)
    assert (found.kind, found.offset, found.length) == (n.EXCLUSIVE, 5, 3)
    reply = v4.reply(v4.send(v4.Op.test_lock(v4.find("f"))))
    assert reply.status == "DENIED"
    v4.test_lock(v4.find("f"), 0, 5)


@pytest.mark.parametrize("kind, rules, held_as", [
    ("ofd", n.POSIX, n.SHARED), ("flock", n.WHOLE_FILE, n.SHARED),
    ("flock", n.WHOLE_FILE, n.EXCLUSIVE)])
def test_locks_outlast_a_change_of_descriptor(server, client, other, kind, rules, held_as):
    (server.root / "f").touch()
    reading = client.open("f", n.READ)
    client.lock(reading, held_as, rules=rules)
    other.close(other.open("f"))
    other.close(other.open("f", n.READ, rights=n.LEVEL2))
    with opened(server.root / "f") as local:
        assert not lock(kind, local, F_WRLCK)
        client.lock(reading, n.UNLOCK, rules=rules)
        assert lock(kind, local, F_WRLCK)


def test_a_locked_file_keeps_its_descriptor(start_server, connect):
    server = start_server("--set", "descriptors=8")
    client = connect(server)
    client.lock(client.open("f"), n.EXCLUSIVE)
    for number in range(40):
        client.open(str(number))
    with opened(server.root / "f") as local:
        assert strongest(local, 0) == n.EXCLUSIVE


def test_windows_kinds_of_lock(server, smb_connect):
    (server.root / "f").touch()
    smb = smb_connect(server)
    reading = smb.create("f", smb2.OPEN, smb2.READING)
    smb.lock(reading, 0, 4)
    smb.lock(reading, 2**63 + 5, 4)
    with opened(server.root / "f") as local:
        assert strongest(local, 0) == n.SHARED  # all that a read-only descriptor can have
        writing = smb.create("f")
        smb.lock(writing, 10, 4)
        smb.lock(writing, 10, 4, smb2.SHARED | smb2.AT_ONCE)
        assert strongest(local, 10) == n.EXCLUSIVE
        smb.lock(writing, 10, 4, smb2.UNLOCK)
        assert [strongest(local, at) for at in (0, 10, 2**63 - 1)] == [n.SHARED, n.SHARED, n.UNLOCK]


def test_very_many_locks_stand_for_the_whole_file_until_they_are_few(local, client):
    held = client.open("f")

    def change(kind, offsets):
        for at in range(0, len(offsets), 200):
            client.lock_set(*(n.member(held, kind, each, 1) for each in offsets[at:at + 200]))

    change(n.SHARED, range(0, 4000, 2))
    assert [strongest(local, at) for at in (0, 1, 3998)] == [n.EXCLUSIVE] * 3
    change(n.UNLOCK, range(20, 4000, 2))
    assert [strongest(local, at) for at in (0, 1, 3998)] == [n.SHARED, n.UNLOCK, n.UNLOCK]


def test_locks_that_a_client_kept_are_there_when_a_local_open_returns(server, library):
    session = library(server)
    file = session.open("f")
    before = session.counter("requests")
    session.lock(file, 0, 3, 1)
    assert session.counter("requests") == before
    with opened(server.root / "f") as local:
        assert [strongest(local, at) for at in (2, 3)] == [n.UNLOCK, n.EXCLUSIVE]


@pytest.mark.parametrize("mode", ["strict", "notify"])
def test_no_lock_is_kept_where_a_local_open_would_not_call_for_it(start_server, library, mode):
    server = start_server("--set", f"local-access={mode}")
    session = library(server)
    writing = session.open("f")
    session.lock(session.open("f", READ) if mode == "strict" else writing, WHOLE_FILE)
    assert len(server.admin("locks")) == 1
    with opened(server.root / "f", os.O_RDONLY) as local:
        assert not lock("flock", local, F_WRLCK)


def test_a_lock_brings_the_news_of_names_that_were_made_under_it(server, local, library):
    session = library(server)
    file = session.open("f")
    for number in range(30):
        with pytest.raises(FileNotFoundError):
            session.stat(f"journal{number}")
        assert lock("ofd", local, F_WRLCK)
        (server.root / f"journal{number}").touch()
        assert lock("ofd", local, F_UNLCK)
        session.lock(file)
        session.stat(f"journal{number}")
        session.unlock(file)
        assert lock("ofd", local, F_WRLCK, waits=True) and lock("ofd", local, F_UNLCK)


def test_with_no_local_access_nothing_is_mirrored(start_server, connect):
    server = start_server("--set", "local-access=none")
    client = connect(server)
    client.lock(client.open("f"), n.EXCLUSIVE)
    with opened(server.root / "f") as local:
        assert strongest(local, 0) == n.UNLOCK
