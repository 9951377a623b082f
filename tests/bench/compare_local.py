#!/usr/bin/env python3
"""compare_local.py BUILD [MEASUREMENT]...

Runs the work of the other comparisons against two servers in turns, one with local-access=strict
and one with none, and prints the medians. Needs root, smbclient, samba-testsuite and libnfs-dev.
"""

import os
import statistics
import sys
import tempfile
from pathlib import Path

import compare
import compare_mounts
import compare_nfs
from servers import Tenure

ROUNDS = 7


def through_client(name):
    work, unit, client, protection = compare.MEASUREMENTS[name]
    return unit, lambda server, local: work(client(server), local, protection)[0]


def through_mount(name):
    what = compare_mounts.MEASUREMENTS[name]
    return what.unit.removesuffix("s"), lambda server, local: compare_mounts.rate(server, what)


def through_nfs(name):
    what = compare_nfs.MEASUREMENTS[name]
    return what.unit, lambda server, local: compare_nfs.measure(server.build, server, what)[0]


MEASUREMENTS = {
    **{name: through_client(name) for name in compare.MEASUREMENTS
       if not name.endswith(("-sign", "-encrypt"))},
    **{f"mount-{name}": through_mount(name) for name, what in compare_mounts.MEASUREMENTS.items()
       if not what.round_trip},
    **{f"nfs-{name}": through_nfs(name) for name, what in compare_nfs.MEASUREMENTS.items()
       if what.nfs_sync == "yes"},
}


def measure(name, strict, none, local):
    """The first round only warms up. The ratio is the median of the rounds' own."""
    unit, rate = MEASUREMENTS[name]
    rounds = []
    for number in range(1 + ROUNDS):
        rates = {server: rate(server, local) for server in (strict, none)[::(-1) ** number]}
        rounds.append((rates[strict], rates[none]))
    ratios = [ours / theirs for ours, theirs in rounds[1:]]
    print(f"{name:26}{unit + '/s':10}"
          + "".join(f"{statistics.median(side):<10.0f}" for side in zip(*rounds[1:]))
          + f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})", flush=True)


def main(build, names):
    def server(mode):
        return Tenure(Path(home) / mode, build, "--nfs-port=0", "--set=root-squash=no",
                      f"--set=local-access={mode}")

    with (tempfile.TemporaryDirectory() as home,
          tempfile.TemporaryDirectory(dir="/dev/shm") as local,
          server("strict") as strict, server("none") as none):
        compare.make_files(Path(local))
        print(f"{'':36}{'strict':10}{'none':10}ratio")
        for name in names or MEASUREMENTS:
            measure(name, strict, none, Path(local))


if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(MEASUREMENTS) or os.geteuid() != 0:
        sys.exit(f"{__doc__}The measurements: {', '.join(MEASUREMENTS)}.")
    compare.isolate()
    main(Path(sys.argv[1]).resolve(), sys.argv[2:])
