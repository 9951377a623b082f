#!/usr/bin/env python3
"""compare.py BUILD [MEASUREMENT]...

Runs the same work against Tenure and Samba in turns, on loopback in a network namespace of its
own, and prints the medians. Needs root, and the packages samba, smbclient and samba-testsuite.
The shares are in $TMPDIR; the client's files are in memory.
"""

import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from servers import Samba, Tenure

ROUNDS, BIG_MIB, SMALL_FILES = 5, 1024, 5000


def rate(amount, work, *arguments):
    start = time.perf_counter()
    work(*arguments)
    return amount / (time.perf_counter() - start)


def put_big(server, local):
    (server.root / "big").unlink(missing_ok=True)
    found = rate(BIG_MIB, server.put, local / "big")
    assert (server.root / "big").stat().st_size == BIG_MIB << 20
    (server.root / "big").unlink()
    return found


def get_big(server, local):
    if not (server.root / "source").exists():
        shutil.copy(local / "big", server.root / "source")
        os.sync()
    return rate(BIG_MIB, server.get, "source", Path(os.devnull))


def put_small(server, local):
    """Earlier copies are kept: ext4 is slow to make files where many have just been removed."""
    if (server.root / "small").exists():
        (server.root / "small").rename(tempfile.mkdtemp(dir=server.root))
    found = rate(SMALL_FILES, server.put, local / "small")
    assert len(os.listdir(server.root / "small")) == SMALL_FILES
    return found


def get_small(server, local):
    if not (server.root / "small").exists():
        shutil.copytree(local / "small", server.root / "small")
    with tempfile.TemporaryDirectory(dir=local) as target:
        found = rate(SMALL_FILES, server.get, "small", Path(target))
        assert len(os.listdir(Path(target) / "small")) == SMALL_FILES
    return found


MEASUREMENTS = {
    "put": (put_big, "MiB/s"),
    "get": (get_big, "MiB/s"),
    "put-small": (put_small, "files/s"),
    "get-small": (get_small, "files/s"),
    "oplock-break": (lambda server, local: server.breaks_per_second(), "breaks/s"),
}


def summarise(rates):
    return f"{statistics.median(rates):.0f} ({min(rates):.0f} to {max(rates):.0f})"


def compare(name, servers, local):
    """The first round only warms up."""
    work, unit = MEASUREMENTS[name]
    rounds = [[work(server, local) for server in servers] for _ in range(1 + ROUNDS)]
    ours, theirs = zip(*rounds[1:])
    ratio = statistics.median(ours) / statistics.median(theirs)
    print(f"{name:14}{unit:10}{summarise(ours):26}{summarise(theirs):24}{ratio:.2f}", flush=True)


def make_files(local):
    block = os.urandom(1 << 20)
    with open(local / "big", "wb") as big:
        big.writelines([block] * BIG_MIB)
    (local / "small").mkdir()
    for number in range(SMALL_FILES):
        (local / "small" / f"file-{number}.txt").write_bytes(block[:4096])


def main(build, names):
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    with (tempfile.TemporaryDirectory() as home,
          tempfile.TemporaryDirectory(dir="/dev/shm") as local,
          Tenure(Path(home) / "tenure", build) as tenure,
          Samba(Path(home) / "samba") as samba):
        os.chmod(home, 0o755)
        make_files(Path(local))
        for kind in ("Rss", "Pss"):
            print(f"at rest, {kind}: Tenure {tenure.memory_kib(kind)} KiB, "
                  f"Samba {samba.memory_kib(kind)} KiB")
        print(f"requests for 1,000 open-append-close cycles: {tenure.load('appends')}")
        print(f"{'':24}{'Tenure':26}{'Samba':24}ratio")
        for name in names or MEASUREMENTS:
            compare(name, (tenure, samba), Path(local))


if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(MEASUREMENTS) or os.geteuid() != 0:
        sys.exit(f"{__doc__}The measurements: {', '.join(MEASUREMENTS)}.")
    if not os.environ.get("TENURE_BENCH_ISOLATED"):
        os.environ["TENURE_BENCH_ISOLATED"] = "yes"
        os.execvp("unshare", ["unshare", "--net", sys.executable, *sys.argv])
    main(Path(sys.argv[1]).resolve(), sys.argv[2:])
