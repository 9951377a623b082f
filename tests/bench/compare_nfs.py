#!/usr/bin/env python3
"""compare_nfs.py BUILD [MEASUREMENT]...

Runs the same NFSv3 work against Tenure and Ganesha in turns, on loopback in namespaces of its own,
and prints the medians. Needs root, and the packages nfs-ganesha, nfs-ganesha-vfs, rpcbind and
libnfs-dev. The shares are in $TMPDIR.
"""

import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
from collections import namedtuple
from pathlib import Path

from compare import ROUNDS, side_by_side
from servers import Ganesha, Tenure

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "e2e"))

from namespaces import isolate, portmapper  # noqa: E402

BIG_MIB, CALLS, FILES = 512, 30000, 2000

# `load` is one of nfs_load.c, and `before` has those that prepare for it. `goal` is the ratio that
# Tenure aims for. Ganesha syncs nothing at CREATE, so only without nfs-sync do the two promise
# the same.
Measurement = namedtuple("Measurement", "unit goal load before nfs_sync", defaults=((), "yes"))
WRITE, COMMIT = ("write", BIG_MIB), ("commit", 1)
MEASUREMENTS = {
    "write-new": Measurement("MiB", 1, WRITE),
    "write-again": Measurement("MiB", 1, WRITE, [WRITE]),
    "read": Measurement("MiB", 1, ("read", BIG_MIB), [WRITE, COMMIT]),
    "read-4k": Measurement("read", 1.4, ("read-4k", CALLS), [WRITE, COMMIT]),
    "getattr": Measurement("call", 1.4, ("getattr", CALLS)),
    "create-commit": Measurement("file", 1, ("create", FILES), nfs_sync="no"),
    "create-commit-sync": Measurement("file", "", ("create", FILES)),
}


def measure(build, server, what):
    """Returns the rate, and the server's microseconds for each unit.

    Small files are kept: ext4 is slow to make files where many have just been removed.
    """
    def seconds_for(load):
        print(*load, file=client.stdin, flush=True)
        return int(client.stdout.readline() or sys.exit("bench-nfs-load failed")) / 1e6

    directory = Path(tempfile.mkdtemp(dir=server.root))
    url = (f"nfs://127.0.0.1/share/{directory.name}"
           f"?version=3&nfsport={server.nfs_port}&mountport={server.mount_port}")
    os.sync()
    with subprocess.Popen([build / "tests/bin/bench-nfs-load", url], stdin=subprocess.PIPE,
                          stdout=subprocess.PIPE, text=True) as client:
        for load in what.before:
            seconds_for(load)
        cpu = server.cpu_seconds()
        seconds = seconds_for(what.load)
        cpu = server.cpu_seconds() - cpu
    os.truncate(directory / "big", 0)  # a server may still have it open
    count = what.load[1]
    return count / seconds, cpu / count * 1e6


def compare(build, name, tenure, ganesha):
    """The first round only warms up."""
    what = MEASUREMENTS[name]
    rounds = [[measure(build, server, what) for server in (tenure, ganesha)]
              for _ in range(1 + ROUNDS)]
    (our_rates, our_cpu), (their_rates, their_cpu) = (zip(*side) for side in zip(*rounds[1:]))
    print(f"{name:20}{what.unit + '/s':13}{what.goal:<6}{side_by_side(our_rates, their_rates)}")
    print(f"{'':20}{'CPU us/' + what.unit:19}{side_by_side(our_cpu, their_cpu)}", flush=True)


def main(build, names):
    with contextlib.ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        stack.enter_context(portmapper())
        ganesha = stack.enter_context(Ganesha(home / "ganesha"))
        tenures = {sync: stack.enter_context(Tenure(
            home / f"tenure-{sync}", build, "--nfs-port=0", "--set=root-squash=no",
            f"--set=nfs-sync={sync}")) for sync in ("yes", "no")}
        print(f"{'':33}{'goal':6}{'Tenure':26}{'Ganesha':26}ratio")
        for name in names or MEASUREMENTS:
            compare(build, name, tenures[MEASUREMENTS[name].nfs_sync], ganesha)


if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(MEASUREMENTS) or os.geteuid() != 0:
        sys.exit(f"{__doc__}The measurements: {', '.join(MEASUREMENTS)}.")
    if not (shutil.which("ganesha.nfsd") and shutil.which("rpcbind")):
        sys.exit("install nfs-ganesha, nfs-ganesha-vfs and rpcbind")
    isolate()
    main(Path(sys.argv[1]).resolve(), sys.argv[2:])
