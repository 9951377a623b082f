"""Work that goes on, and comes out exact, through faults of every kind at random moments.

TENURE_FAULT_ROUNDS multiplies the faults.
"""

import collections
import contextlib
import fcntl
import hashlib
import itertools
import os
import random
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import wait_until
from library import FOREVER, MANDATORY, NO_CACHE, POSIX, USUAL
from mounts import LIFETIME, MIB, exported, opened
from proxy import REPLIES, REQUESTS

pytestmark = pytest.mark.threaded

ROUNDS = int(os.environ.get("TENURE_FAULT_ROUNDS", 1))


@pytest.fixture
def proxy(server, start_proxy):
    return start_proxy(server)


class Faults:
    """Each is over when its method returns, and well within a lease."""

    def __init__(self, server, proxy, pids):
        self.server, self.proxy, self.pids = server, proxy, pids

    def cut(self):
        self.proxy.cut()

    def lose(self):
        direction = random.choice([REQUESTS, REPLIES])
        self.proxy.lose(direction)
        self.proxy.await_swallowed(direction)
        self.proxy.heal()
        self.proxy.cut()

    def stall(self):
        self.proxy.stall()
        self.server.admin("status")
        self.proxy.heal()

    def kill(self):
        self.server.restart()

    def stop(self):
        self.server.restart(kill=False)

    def freeze_server(self):
        self.server.freeze()
        self.proxy.cut()
        self.server.thaw()

    def freeze_client(self):
        pid = random.choice(self.pids)
        os.kill(pid, signal.SIGSTOP)
        os.waitpid(pid, os.WUNTRACED)
        self.proxy.cut()
        os.kill(pid, signal.SIGCONT)


USUAL_FAULTS = dict(cut=15, lose=10, stall=3, kill=6, stop=2, freeze_server=2, freeze_client=2)


def endure(faults, counts, steps):
    """Repeats each step on a thread of its own until the faults are over; and counts the repeats.

    A few steps are done between most faults; the others come in the middle of a recovery.
    """
    done, is_over = [0] * len(steps), threading.Event()

    def work(index):
        while not is_over.is_set():
            steps[index](done[index])
            done[index] += 1

    plan = list(collections.Counter(counts).elements()) * ROUNDS
    random.shuffle(plan)
    with ThreadPoolExecutor(len(steps)) as pool:
        workers = [pool.submit(work, index) for index in range(len(steps))]
        try:
            for name in plan:
                wanted = sum(done) + random.choice([0, 1, 3, 8])
                wait_until(lambda: sum(done) >= wanted or any(each.done() for each in workers))
                if any(each.done() for each in workers):
                    break
                getattr(faults, name)()
        finally:
            is_over.set()
        for each in workers:
            each.result(LIFETIME)
    return done


def faults_for(server, proxy, clients):
    return Faults(server, proxy, [client.process.pid for client in clients])


@pytest.mark.parametrize("rules", [POSIX, MANDATORY])
def test_four_clients_count_exactly_under_a_lock(server, proxy, library, rules):
    clients = [library(server, proxy=proxy) for _ in range(4)]

    def adding(client):
        file = client.open("counter")

        def step(_):
            client.lock(file, rules, 0, 20, FOREVER)
            client.write(file, b"%20d" % (int(client.read(file) or 0) + 1), 0)
            client.unlock(file, rules, 0, 20)

        return step

    done = endure(faults_for(server, proxy, clients), {**USUAL_FAULTS, "cut": 50, "kill": 10},
                  [adding(client) for client in clients])
    for client in clients:
        client.sync()
    assert int(exported(server, "counter")) == sum(done) and all(done)


def add_one(path):
    with opened(path) as file:
        fcntl.lockf(file, fcntl.LOCK_EX)
        os.pwrite(file, b"%20d" % (int(os.pread(file, 20, 0) or 0) + 1), 0)


def test_four_mounts_count_exactly_under_a_lock(server, proxy, mount, agent):
    mounts = [mount(server, proxy.url, lifetime=4 * ROUNDS * LIFETIME) for _ in range(4)]
    done = endure(faults_for(server, proxy, mounts), {**USUAL_FAULTS, "cut": 50, "kill": 10},
                  [lambda _, run=agent(), here=here: run(add_one, here / "counter")
                   for here in mounts])
    assert int((mounts[0] / "counter").read_bytes()) == sum(done) and all(done)


@pytest.mark.parametrize("flags", [[USUAL] * 3, [USUAL | NO_CACHE] * 3, [USUAL]])
def test_no_append_is_lost_or_doubled(server, proxy, library, flags):
    clients = [library(server, proxy=proxy, write_delay="1ms") for _ in flags]

    def appending(index):
        file = clients[index].open("log", flags[index])
        return lambda number: clients[index].append(file, b"%d %d\n" % (index, number))

    done = endure(faults_for(server, proxy, clients), USUAL_FAULTS,
                  [appending(index) for index in range(len(clients))])
    for client in clients:
        client.sync()
    found = collections.defaultdict(list)
    for index, number in map(bytes.split, exported(server, "log").splitlines()):
        found[int(index)].append(int(number))
    assert found == {index: list(range(count)) for index, count in enumerate(done)}
    assert os.listdir(server.root) == ["log"]


def test_names_are_made_moved_and_removed_once(server, proxy, library):
    clients = [library(server, proxy=proxy) for _ in range(2)]

    def renaming(client, top):
        def step(number):
            client.mkdir(f"{top}/d")
            client.symlink("text", f"{top}/d/link")
            client.rename(f"{top}/d/link", f"{top}/{number}")
            client.rmdir(f"{top}/d")
            if number:
                client.unlink(f"{top}/{number - 1}")

        client.mkdir(top)
        return step

    done = endure(faults_for(server, proxy, clients), USUAL_FAULTS,
                  [renaming(client, top) for client, top in zip(clients, "ab")])
    assert [os.listdir(server.root / top) for top in "ab"] == [[str(last - 1)] for last in done]


def test_a_semaphore_never_has_too_many_holders(server, proxy, library):
    clients = [library(server, proxy=proxy) for _ in range(5)]
    holders, most = set(), []

    def holding(client):
        semaphore = client.open_semaphore("seats", 2)

        def step(_):
            client.wait(semaphore, FOREVER)
            holders.add(client)
            value, opens = client.examine(semaphore)
            most.append(len(holders))
            assert value < 2 and opens == len(clients)
            holders.remove(client)
            client.signal(semaphore)

        return step

    done = endure(faults_for(server, proxy, clients), USUAL_FAULTS,
                  [holding(client) for client in clients])
    assert max(most) == 2 and all(done) and clients[0].examine(1) == (2, len(clients))


def test_a_large_copy_through_a_mount_is_identical(server, proxy, mount):
    source = os.urandom(24 * MIB + 12345)
    (server.root / "source").write_bytes(source)
    here = mount(server, proxy.url, lifetime=4 * ROUNDS * LIFETIME, cache_size="16M")
    expected = hashlib.sha256()
    with contextlib.ExitStack() as stack:
        reading = stack.enter_context(opened(here / "source", os.O_RDONLY))
        writing = stack.enter_context(opened(here / "copy", os.O_WRONLY | os.O_CREAT))
        offsets = itertools.cycle(range(0, len(source), MIB))

        def step(_):
            offset = next(offsets)
            os.posix_fadvise(reading, offset, MIB, os.POSIX_FADV_DONTNEED)
            piece = os.pread(reading, MIB, offset)
            assert os.write(writing, piece) == len(piece)
            expected.update(source[offset:offset + MIB])

        endure(faults_for(server, proxy, [here]), USUAL_FAULTS, [step])
        os.fsync(writing)
    with open(server.root / "copy", "rb") as copy:
        assert hashlib.file_digest(copy, "sha256").digest() == expected.digest()
    assert sorted(os.listdir(server.root)) == ["copy", "source"]
