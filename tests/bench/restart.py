#!/usr/bin/env python3
"""restart.py BUILD

Kills a server whose clients, of the library and of mounts, hold opens and locks. Each then begins
a durable write. Prints the time from the new server's `ready` until the last of them has finished.
A client tries less often the longer the server is away. Needs root. The share is in $TMPDIR.
"""

import contextlib
import os
import random
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from compare import isolate
from servers import NativeClient, Tenure

LIBRARIES, MOUNTS, ROUNDS, GOAL_MS = 4, 2, 5, 1000
FILES = 100  # that each client has open and locked, as in load.c
ABSENCES = (0.1, 1, 5, 15)  # in seconds; the last is longer than the lease

# As load.c's holder. Not in this process: the new server would inherit the files, and closing them
# before it starts would wait for a server.
HOLDER = f"""
import fcntl, os, sys
files = [open(f"{{sys.argv[1]}}-{{number}}", "wb", buffering=0) for number in range({FILES})]
for file in files:
    fcntl.lockf(file, fcntl.LOCK_EX)
for _ in sys.stdin:
    file.write(b"x")
    os.fsync(file.fileno())
    print("written", flush=True)
"""


@contextlib.contextmanager
def holder(command):
    """Gives a function that has it write, and returns once that is on the server's disk."""
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                          bufsize=0) as process:

        def work():
            process.stdin.write(b"\n")
            if not process.stdout.readline():
                raise SystemExit("a client has failed")

        yield work
        process.communicate()


def library_client(client, name):
    return holder(client.load_command(f"holder:{name}"))


@contextlib.contextmanager
def mount_client(client, name):
    with (client.mounted(client.server.port, name=name) as top,
          holder([sys.executable, "-c", HOLDER, top / name]) as work):
        yield work


def finishing_time(work):
    work()
    return time.perf_counter()


def ms_to_resume(server, clients, seconds):
    """The absence varies, so that it does not always end at one point between two attempts."""
    for work in clients:
        work()
    server.kill()
    with ThreadPoolExecutor(len(clients)) as threads:
        ends = threads.map(finishing_time, clients)
        time.sleep(seconds * random.uniform(1, 1.2))
        server.start()
        return (max(ends) - server.ready_time) * 1000


def main(build):
    with (tempfile.TemporaryDirectory() as home, Tenure(Path(home) / "tenure", build) as server,
          contextlib.ExitStack() as stack):
        kinds = [library_client] * LIBRARIES + [mount_client] * MOUNTS
        clients = [stack.enter_context(kind(NativeClient(server), f"client{number}"))
                   for number, kind in enumerate(kinds)]
        print(f"{LIBRARIES} sessions and {MOUNTS} mounts, with {FILES} locked files each")
        print(f"{'away for':12}ms until all go on (goal: at most {GOAL_MS})")
        for seconds in ABSENCES:
            times = [ms_to_resume(server, clients, seconds) for _ in range(ROUNDS)]
            print(f"{f'{seconds} s':12}{statistics.median(times):.0f} "
                  f"({min(times):.0f} to {max(times):.0f})", flush=True)


if __name__ == "__main__":
    if len(sys.argv) != 2 or os.geteuid() != 0:
        sys.exit(__doc__)
    isolate()
    main(Path(sys.argv[1]).resolve())
