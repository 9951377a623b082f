#!/usr/bin/env python3
"""compare_mounts.py BUILD [MEASUREMENT]...

Runs the same work in a Tenure mount, over TLS, and in an unencrypted sshfs mount, in turns, on
loopback in a network namespace of its own, and prints the medians. Needs root, and the packages
sshfs and openssh-sftp-server. The shares are in $TMPDIR.
"""

import contextlib
import os
import random
import sys
import tempfile
import time
from collections import namedtuple
from pathlib import Path

from compare import ROUNDS, isolate, side_by_side
from servers import NativeClient, Sftp, Tenure

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "e2e"))

from proxy import Proxy  # noqa: E402

FILES, FAR_FILES, FILES_IN_A_FOLDER, BIG_MIB, READS, LINES = 4000, 1000, 100, 512, 20000, 2000
MIB = os.urandom(1 << 20)
PAGE, LINE = MIB[:4096], MIB[:80]

# Between warming up and measuring: a warm cache is one that outlasts the kernel's usual second.
PAUSE = 2
# Writing is timed until the share has the data, so a longer delay would be all that was measured.
WRITE_DELAY = "20ms"


def names_in_tree(count):
    return [f"{number // FILES_IN_A_FOLDER}/{number}" for number in range(count)]


def create_tree(top, count=FILES):
    for number in range(count // FILES_IN_A_FOLDER):
        os.makedirs(f"{top}/{number}")
    for name in names_in_tree(count):
        with open(f"{top}/{name}", "wb", buffering=0) as file:
            file.write(PAGE)
    return count


def read_tree(top):
    count = 0
    for folder, _, names in os.walk(top):
        for name in names:
            with open(f"{folder}/{name}", "rb") as file:
                assert file.read() == PAGE
        count += len(names)
    return count


def stat_tree(top):
    for name in names_in_tree(FILES):
        assert os.stat(f"{top}/{name}").st_size == len(PAGE)
    return FILES


def write_big(path):
    with open(path, "wb") as file:
        file.writelines([MIB] * BIG_MIB)
    return BIG_MIB


def read_big(path):
    room, size = bytearray(len(MIB)), 0
    with open(path, "rb", buffering=0) as file:
        while count := file.readinto(room):
            size += count
    assert size == BIG_MIB << 20 and room == MIB
    return BIG_MIB


def read_pages(path):
    choose, pages = random.Random(0), (BIG_MIB << 20) // len(PAGE)
    with open(path, "rb", buffering=0) as file:
        for _ in range(READS):
            at = int(choose.random() * pages) * len(PAGE)
            assert len(os.pread(file.fileno(), len(PAGE), at)) == len(PAGE)
    return READS


def append_lines(path):
    for _ in range(LINES):
        with open(path, "ab", buffering=0) as file:
            file.write(LINE)
    return LINES


def wait_for_size(path, size):
    deadline = time.monotonic() + 60
    while not (os.path.exists(path) and os.stat(path).st_size == size):
        if time.monotonic() > deadline:
            raise SystemExit(f"{path} did not reach {size} bytes")
        time.sleep(0.001)


# `work` reads `source`, or else makes something new whose files must reach `sizes` in the share.
# `goal` is the ratio that Tenure aims for.
Measurement = namedtuple("Measurement", "unit goal work source warm_up sizes round_trip",
                         defaults=(None, None, {}, 0))
MEASUREMENTS = {
    "read-tree-cold": Measurement("files", 1.5, read_tree, "tree"),
    "read-tree-warm": Measurement("files", 2.5, read_tree, "tree", read_tree),
    "stat-tree-warm": Measurement("files", 3, stat_tree, "tree", read_tree),
    "read-big-cold": Measurement("MiB", 1, read_big, "large"),
    "read-big-warm": Measurement("MiB", 8, read_big, "large", read_big),
    "read-4k-warm": Measurement("reads", 15, read_pages, "large", read_big),
    "create-tree": Measurement("files", 1, create_tree,
                               sizes={f"/{name}": len(PAGE) for name in names_in_tree(FILES)}),
    "write-big": Measurement("MiB", 1, write_big, sizes={"": BIG_MIB << 20}),
    "open-append-close": Measurement("lines", 1.5, append_lines, sizes={"": LINES * len(LINE)}),
    "read-tree-cold-10ms": Measurement("files", 20, read_tree, "far", round_trip=0.010),
}
SOURCES = {"tree": create_tree, "far": lambda top: create_tree(top, FAR_FILES), "large": write_big}


@contextlib.contextmanager
def mounted(server, what):
    with contextlib.ExitStack() as stack:
        port = server.port
        if what.round_trip:
            port = stack.enter_context(Proxy(port, what.round_trip)).port
        if isinstance(server, Sftp):
            yield stack.enter_context(server.mounted(port))
        else:
            options = [f"--set=write-delay={WRITE_DELAY}"] if what.sizes else []
            yield stack.enter_context(NativeClient(server).mounted(port, *options))


def rate(server, what):
    """In a new mount. Trees are kept: ext4 is slow to make files where many were just removed."""
    name = what.source or f"new-{time.monotonic_ns()}"
    in_share = server.root / name
    if what.source and not in_share.exists():
        SOURCES[name](in_share)
    os.sync()
    with mounted(server, what) as top:
        if what.warm_up:
            what.warm_up(top / name)
            time.sleep(PAUSE)
        start = time.perf_counter()
        amount = what.work(top / name)
        for suffix, size in what.sizes.items():
            wait_for_size(f"{in_share}{suffix}", size)
        seconds = time.perf_counter() - start
    if what.sizes and in_share.is_file():
        in_share.unlink()
    assert amount
    return amount / seconds


def main(build, names):
    with (tempfile.TemporaryDirectory() as home, Tenure(Path(home) / "tenure", build) as tenure,
          Sftp(Path(home) / "sftp") as sftp):
        print(f"{'':30}{'goal':6}{'Tenure':30}{'sshfs':30}ratio")
        for name in names or MEASUREMENTS:
            what = MEASUREMENTS[name]
            # sshfs takes most of a minute over a slow link, and the link is what sets its pace.
            rounds = [[rate(server, what) for server in (tenure, sftp)]
                      for _ in range(1 if what.round_trip else ROUNDS)]
            print(f"{name:21}{what.unit + '/s':9}{what.goal:<6}"
                  + side_by_side(*zip(*rounds), width=30), flush=True)


if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(MEASUREMENTS) or os.geteuid() != 0:
        sys.exit(f"{__doc__}The measurements: {', '.join(MEASUREMENTS)}.")
    isolate()
    main(Path(sys.argv[1]).resolve(), sys.argv[2:])
