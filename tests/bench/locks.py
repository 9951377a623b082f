#!/usr/bin/env python3
"""locks.py BUILD

Takes many locks on one file, in scattered order, and releases them. Prints the median cost of a
lock and its release among few and among many. Needs root. The share is in $TMPDIR.
"""

import os
import sys
import tempfile
from pathlib import Path

from compare import ROUNDS, isolate, side_by_side
from servers import NativeClient, Tenure

FEW, MANY, GOAL = 10_000, 100_000, 2

# In sets, the round trips no longer hide what the server's table costs.
PLACES = {"kept": "kept in the client", "server": "on the server", "sets": "there, 250 a request"}


def main(build):
    with tempfile.TemporaryDirectory() as home, Tenure(Path(home) / "tenure", build) as server:
        client = NativeClient(server)
        print(f"{'ns for each, among':34}{MANY:<26,}{FEW:<26,}ratio (goal: at most {GOAL})")
        for rules in ("posix", "mandatory"):
            for place, label in PLACES.items():
                rounds = [[client.load(f"locks:{rules}:{place}:{count}") / count
                           for count in (MANY, FEW)] for _ in range(ROUNDS)]
                print(f"{rules:11}{label:23}{side_by_side(*zip(*rounds))}", flush=True)


if __name__ == "__main__":
    if len(sys.argv) != 2 or os.geteuid() != 0:
        sys.exit(__doc__)
    isolate()
    main(Path(sys.argv[1]).resolve())
