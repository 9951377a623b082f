"""Many clients at once, on several loops and workers."""

import os
import random
import signal
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

import native as n
from harness import AdminConnection, wait_until
from native import JUST_OPENED, Op

pytestmark = pytest.mark.threaded

CLIENTS = 6
ROUNDS = int(os.environ.get("TENURE_STRESS_ROUNDS", 250))

# What racing clients may rightly be told.
RACING = {
    "ok", "not-found", "path-not-found", "exists", "not-a-directory", "is-a-directory",
    "not-empty", "invalid", "stale", "bad-handle", "access-denied", "sharing-violation",
    "batch-break-underway", "delete-pending", "cancelled", "revoked", "changed",
}


class Obliging(n.Client):
    """Answers every notice as it arrives, while it waits for anything."""

    def __init__(self, *arguments, **options):
        self.unanswered, self.answering = [], None
        super().__init__(*arguments, **options)

    def on_notice(self, notice):
        if notice.needs_answer:
            self.unanswered.append(notice)

    def receive(self):
        super().receive()
        if self.answering in self.answers:
            assert self.reply(self.answering).status in ("ok", "no-break")
            self.answering = None
        if self.unanswered and not self.answering:
            notice = self.unanswered.pop(0)
            answer = Op.ack(notice) if notice.kind == n.BREAK else Op.report_size(notice)
            self.answering = self.send(answer, slot=n.SLOTS, key=notice.key)


@pytest.fixture
def server(start_server):
    return start_server("--set", "loops=3", "--set", "workers=6", "--set", "session-lease=1m",
                        "--set", "descriptors=32")


def in_parallel(server, work, meanwhile=lambda is_over: None):
    """Runs work(client, number) in each of several sessions, and returns the results."""
    def session(number):
        client = Obliging(server, local=number > 1)
        try:
            return work(client, number)
        finally:
            try:
                client.log_off()
            except n.Disconnected:
                client.hang_up()

    with ThreadPoolExecutor(CLIENTS) as pool:
        futures = [pool.submit(session, number) for number in range(CLIENTS)]
        meanwhile(lambda: not wait(futures, timeout=0.02).not_done)
        return [future.result() for future in futures]


def test_appends_are_atomic(server):
    def append(client, number):
        handle = client.open("log", rights=n.BATCH)
        offsets = {}
        for batch in range(10):
            lines = [b"%d %d %d " % (number, batch, i) * (1 + 40 * i) + b"\n" for i in range(8)]
            sent = [client.send(Op.write(target, 0, line, append=True))
                    for line, target in zip(lines, [handle, "log"] * 4)]
            offsets.update((client.results(xid)[0].offset, line) for xid, line in zip(sent, lines))
        return offsets

    appended = sorted(item for offsets in in_parallel(server, append) for item in offsets.items())
    content = (server.root / "log").read_bytes()
    assert content == b"".join(line for _, line in appended)
    assert all(content.startswith(line, offset) for offset, line in appended)


def test_conditional_writes_lose_no_update(server):
    def count(client, number):
        done = 0
        while done < 20:
            attr, text = client.run(Op.stat("counter"), Op.read("counter"))
            write = Op.write("counter", 0, b"%9d" % (int(text) + 1), if_version=attr.version)
            done += attr.version and client.reply(client.send(write)).status == "ok"

    (server.root / "counter").write_bytes(b"%9d" % 0)
    in_parallel(server, count)
    assert int((server.root / "counter").read_bytes()) == 20 * CLIENTS


def test_one_of_many_creates_each_file(server):
    def create(client, number):
        return [name for name in map(str, range(100))
                if client.run(Op.open(name, rights=n.BATCH), Op.close(JUST_OPENED))[0].action]

    assert sorted(sum(in_parallel(server, create), [])) == sorted(map(str, range(100)))


def random_step(rng, handles):
    def name():
        return rng.choice(["", "", "d/", "e/"]) + rng.choice("abc")

    def target():
        return rng.choice([name(), handle, handle.attr.id] if handles else [name()])

    handle = rng.choice(handles) if handles else 0
    return rng.choice([
        *[lambda: Op.open(name(), rng.choice([0, n.READ, 3, n.ALL, n.ALL]),
                          rng.choice([n.ALL] * 6 + [0, n.READ]), rng.choice([2, 2, 2, 0, 1, 4]),
                          rights=rng.choice([0, n.LEVEL2, n.LEVEL1, n.BATCH, n.BATCH]),
                          flags=rng.choice([0] * 5 + [1, 1, 2, 4]))] * 5,
        lambda: Op.open(rng.choice(["", "d", "e"]), n.READ, kind=n.DIRECTORY, rights=n.BATCH),
        lambda: Op.read(target()),
        lambda: Op.stat(target()),
        lambda: Op.write(target(), rng.randrange(99), b"data", append=rng.random() < 0.3),
        lambda: Op.write(handle, 0, b"back", write_back=handle and handle.sequence),
        lambda: Op.change_space(target(), n.RESIZE, rng.randrange(99)),
        lambda: Op.copy(target(), 0, 50, target(), 50),
        lambda: Op.set_attr(target(), modified=1),
        lambda: Op.list(rng.choice(["", "d"])),
        lambda: Op.link(target(), name()),
        lambda: Op.rename(target(), name(), rng.random() < 0.7),
        lambda: Op.rename(*rng.sample(["d", "e"], 2), True),
        lambda: Op.remove(rng.choice([name(), name(), "d", "e"])),
        lambda: Op.set_delete_pending(handle, rng.random() < 0.5),
        lambda: Op.await_breaks(handle),
    ])()


def mix_operations(client, number):
    rng, handles = random.Random(number), []
    for _ in range(ROUNDS):
        steps = [random_step(rng, handles) for _ in range(4)]
        while len(handles) > 3:
            steps.append(Op.close(handles.pop(rng.randrange(len(handles)))))
        sent = [client.send(step, key=rng.choice([1, 1, 2, 3])) for step in steps]
        if rng.random() < 0.2:
            client.cancel(rng.choice(sent))
        for xid, step in zip(sent, steps):
            reply = client.reply(xid)
            assert reply.status in RACING, step
            handles += [result for result in reply.results if isinstance(result, n.Opened)]


def test_mixed_operations_leave_nothing_behind(server):
    def administer(is_over):
        with server.watch():
            while not is_over():
                server.admin("clients")
                for row in server.admin("opens")[:1]:
                    try_admin("close", id=row["id"])
                    try_admin("break", path="share/" + row["path"])

    def try_admin(command, **fields):
        with AdminConnection(server.state) as admin:
            admin.send(command, **fields)
            admin.receive()

    def is_idle():
        status = server.admin("status")
        return not any(status[key] for key in
                       ("clients", "opens", "grants", "breaking", "waiting", "descriptors"))

    in_parallel(server, mix_operations, administer)
    wait_until(is_idle)
    status = server.admin("status")
    assert status["breaks"] > ROUNDS // 10 and status["revoked"] == 0


def test_stopping_in_the_midst_of_it(server):
    def work(client, number):
        with pytest.raises(n.Disconnected):
            while True:
                mix_operations(client, number)

    def stop(is_over):
        try:
            wait_until(lambda: (status := server.admin("status"))["clients"] == CLIENTS
                       and status["breaks"] > 20)
        finally:
            server.process.send_signal(signal.SIGTERM)
            server.wait()

    in_parallel(server, work, stop)
