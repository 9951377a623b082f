"""What the tests of locks have in common."""

import contextlib
import errno
import fcntl
import sqlite3
import struct
from fcntl import F_RDLCK, F_UNLCK, F_WRLCK

from harness import PATIENCE, wait_until

FLOCK = struct.Struct("hhqqi4x")


def locks(server, state="held"):
    """The rows of `tenurectl locks` in that state."""
    return [row for row in server.admin("locks") if row["state"] == state]


def await_waiters(server, count=1):
    """Each member of a set counts."""
    wait_until(lambda: len(locks(server, "waiting")) == count)


def lock(kind, file, mode, start=0, length=0, waits=False):
    """Says whether it got the lock."""
    try:
        if kind == "flock":
            how = {F_RDLCK: fcntl.LOCK_SH, F_WRLCK: fcntl.LOCK_EX, F_UNLCK: fcntl.LOCK_UN}[mode]
            fcntl.flock(file, how if waits else how | fcntl.LOCK_NB)
        else:
            command = "F_" + "OFD_" * (kind == "ofd") + "SETLK" + "W" * waits
            fcntl.fcntl(file, getattr(fcntl, command), FLOCK.pack(mode, 0, start, length, 0))
    except OSError as error:
        if error.errno not in (errno.EAGAIN, errno.EACCES):
            raise
        return False
    return True


def database(path):
    return contextlib.closing(sqlite3.connect(path, timeout=PATIENCE, isolation_level=None))


def add_rows(path, count):
    with database(path) as db:
        for _ in range(count):
            db.execute("INSERT INTO log SELECT count(*), randomblob(3000) FROM log")
