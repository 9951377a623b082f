"""The guest's side of nfs_kernel.py: it makes the calls that come from the host.

A call is a pickled function, of this module or of the standard library, with its arguments. The
guest acts as the server's user, as somebody at a workstation would, and is root only to mount.
"""

import contextlib
import ctypes
import os
import pickle
import re
import socket
import sqlite3
import subprocess
import sys
import threading
import traceback
from collections import Counter
from pathlib import Path

MOUNT_POINT = "/mnt"
PUNCH_HOLE = 3  # with KEEP_SIZE


def shell(script):
    """Returns all that it printed."""
    done = subprocess.run(["sh", "-ec", script], stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
                          encoding="utf-8", errors="replace")
    assert done.returncode == 0, f"status {done.returncode}: {script}\n{done.stdout[-4000:]}"
    return done.stdout


def as_root(script):
    user = os.getuid()
    os.setresuid(0, 0, 0)
    try:
        return shell(script)
    finally:
        os.setresuid(user, user, 0)


def mount(options):
    as_root(f"mount -t nfs $HOST:/share {MOUNT_POINT} -o {options},retry=0")
    os.chdir(MOUNT_POINT)


def unmount():
    os.chdir("/")
    as_root(f"umount {MOUNT_POINT}")


def requests():
    """How many of each kind the kernel has sent so far."""
    statistics = shell("cat /proc/self/mountstats")  # this process's is root's
    return Counter({name: int(count)
                    for name, count in re.findall(r"^\s+([A-Z_]+): (\d+)", statistics, re.M)})


def calls():
    """All that the kernel has sent so far, with those that belong to no mount, such as renewals."""
    return int(re.search(r"^rpc (\d+)", Path("/proc/net/rpc/nfs").read_text(), re.M)[1])


def read(path):
    """Without the fstat that Python's own files make."""
    file = os.open(path, os.O_RDONLY)
    try:
        return b"".join(iter(lambda: os.read(file, 1 << 20), b""))
    finally:
        os.close(file)


def read_directory(path):
    return {name: read(f"{path}/{name}") for name in os.listdir(path)}


def append(path, lines):
    for line in lines:
        with open(path, "ab") as file:
            file.write(line)


def remove_while_listing(path):
    names = []
    for entry in os.scandir(path):
        os.unlink(entry)
        names.append(entry.name)
    return names


def punch_hole(descriptor, offset, length):
    libc = ctypes.CDLL(None, use_errno=True)
    if libc.fallocate(descriptor, PUNCH_HOLE, ctypes.c_long(offset), ctypes.c_long(length)):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def transfer(path, count):
    with contextlib.closing(sqlite3.connect(path, timeout=60, isolation_level=None)) as db:
        for number in range(count):
            db.executescript(f"""BEGIN IMMEDIATE;
                UPDATE account SET balance = balance - 1 WHERE id = {number % 10};
                UPDATE account SET balance = balance + 1 WHERE id = {number * 7 % 10};
                INSERT INTO log VALUES (randomblob(2000)); COMMIT""")


def transfer_in_two_processes(path, journal, count):
    with contextlib.closing(sqlite3.connect(path)) as db, db:
        db.executescript(f"""PRAGMA journal_mode = {journal}; CREATE TABLE log(filler);
            CREATE TABLE account(id PRIMARY KEY, balance)""")
        db.executemany("INSERT INTO account VALUES (?, 10)", zip(range(10)))
    if (child := os.fork()) == 0:
        os._exit(not attempt(transfer, path, count)[0])
    transfer(path, count)
    assert os.waitpid(child, 0)[1] == 0, "the second writer failed"


def audit(path):
    with contextlib.closing(sqlite3.connect(path)) as db:
        return [db.execute(query).fetchone()[0] for query in (
            "SELECT sum(balance) FROM account", "SELECT count(*) FROM log",
            "PRAGMA integrity_check")]


def numbered_block(number):
    return b"%15d\n" % number * 512


class Streamer(threading.Thread):
    """Writes numbered blocks to a file, and syncs now and then, until it is told to stop."""

    current = None

    def __init__(self, path):
        super().__init__()
        self.path, self.stopping, self.outcome = path, threading.Event(), None

    def run(self):
        self.outcome = attempt(self.write)

    def write(self):
        with open(self.path, "wb", buffering=0) as file:
            blocks = 0
            while not self.stopping.is_set():
                file.write(numbered_block(blocks))
                blocks += 1
                if blocks % 8 == 0:
                    os.fsync(file.fileno())
            os.fsync(file.fileno())
        return blocks


def start_stream(path):
    Streamer.current = Streamer(path)
    Streamer.current.start()


def stop_stream():
    """Returns the number of blocks."""
    Streamer.current.stopping.set()
    Streamer.current.join()
    succeeded, result = Streamer.current.outcome
    if not succeeded:
        raise result
    return result


def attempt(function, *arguments):
    """Returns whether it succeeded, and its result or its exception."""
    try:
        return True, function(*arguments)
    except Exception as error:
        error.add_note("in the guest:\n" + "".join(traceback.format_tb(error.__traceback__)[1:]))
        return False, error


def main(port, user, group):
    os.environ.update(HOME="/tmp", LC_ALL="C.UTF-8", GIT_CONFIG_NOSYSTEM="1",
                      GIT_AUTHOR_NAME="Tester", GIT_COMMITTER_NAME="Tester",
                      EMAIL="tester@example.org")
    shell("modprobe -a nfsv3 nfsv4")
    os.setgroups([])
    os.setgid(group)
    os.setresuid(user, user, 0)
    with socket.create_connection((os.environ["HOST"], port)) as host, host.makefile("rwb") as link:
        while link.peek(1):
            link.write(pickle.dumps(attempt(*pickle.load(link))))
            link.flush()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
