"""A network with only loopback and a /run of its own, for daemons on well-known ports.

All of it needs root. As a program, it holds such namespaces until its input ends.
"""

import contextlib
import ctypes
import os
import subprocess
import sys
import time

CLONE_NEWNS, CLONE_NEWNET = 0x20000, 0x40000000

libc = ctypes.CDLL(None, use_errno=True)


def check(result):
    if result != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def isolate():
    """Moves this process, which must have one thread, into new namespaces."""
    check(libc.unshare(CLONE_NEWNS | CLONE_NEWNET))
    for command in "mount --make-rprivate /", "mount -t tmpfs none /run", "ip link set lo up":
        subprocess.run(command.split(), check=True)


@contextlib.contextmanager
def isolated():
    """Yields a function that moves its caller into new namespaces: a preexec_fn for Popen."""
    with subprocess.Popen([sys.executable, __file__], stdin=subprocess.PIPE,
                          stdout=subprocess.PIPE) as holder:
        def enter():
            for kind in "net", "mnt":
                with open(f"/proc/{holder.pid}/ns/{kind}") as namespace:
                    check(libc.setns(namespace.fileno(), 0))

        if not holder.stdout.readline():
            raise OSError("cannot make namespaces")
        yield enter


@contextlib.contextmanager
def portmapper(enter=None):
    """Runs rpcbind, in the namespaces of isolated(), or else in those of an earlier isolate()."""
    def answers():
        return subprocess.run(["rpcinfo", "-p", "127.0.0.1"], capture_output=True,
                              preexec_fn=enter).returncode == 0

    with subprocess.Popen(["rpcbind", "-f"], stdin=subprocess.DEVNULL, preexec_fn=enter) as rpcbind:
        try:
            while not answers():
                if rpcbind.poll() is not None:
                    raise OSError(f"rpcbind ended with status {rpcbind.returncode}")
                time.sleep(0.01)
            yield
        finally:
            rpcbind.kill()


if __name__ == "__main__":
    isolate()
    print("ready", flush=True)
    sys.stdin.read()
