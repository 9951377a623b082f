"""A TCP proxy on loopback that adds to the round trip.

It is a process of its own: in a thread, it would wait for the interpreter's lock, which a test
holds while it faults on a mapped file.
"""

import contextlib
import queue
import socket
import subprocess
import sys
import threading
import time


class Proxy:
    """Leads from self.port to `port`, and adds `round_trip` seconds without limiting the rate."""

    def __init__(self, port, round_trip=0):
        with socket.create_server(("127.0.0.1", 0)) as listener:
            self.port = listener.getsockname()[1]
            self.process = subprocess.Popen(
                [sys.executable, __file__, *map(str, [listener.fileno(), port, round_trip / 2])],
                stdin=subprocess.PIPE, stdout=subprocess.PIPE, pass_fds=[listener.fileno()],
                bufsize=0)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.process.kill()
        self.process.communicate()

    def cut(self):
        """Ends the connections that there are. New ones are still taken."""
        self.process.stdin.write(b"cut\n")
        assert self.process.stdout.readline() == b"done\n"


def in_background(work, *arguments):
    threading.Thread(target=work, args=arguments, daemon=True).start()


def take(source, pieces, delay):
    with contextlib.suppress(OSError):
        while piece := source.recv(1 << 20):
            pieces.put((time.monotonic() + delay, piece))
    pieces.put(None)


def deliver(pieces, target):
    with contextlib.suppress(OSError):
        for due, piece in iter(pieces.get, None):
            time.sleep(max(0, due - time.monotonic()))
            target.sendall(piece)
        target.shutdown(socket.SHUT_WR)


def accept(listener, port, delay, sockets):
    while True:
        near = listener.accept()[0]
        try:
            far = socket.create_connection(("127.0.0.1", port))
        except OSError:
            near.close()
            continue
        sockets += near, far
        for source, target in (near, far), (far, near):
            target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            pieces = queue.SimpleQueue()
            in_background(take, source, pieces, delay)
            in_background(deliver, pieces, target)


def main(descriptor, port, delay):
    sockets = []
    in_background(accept, socket.socket(fileno=int(descriptor)), int(port), float(delay), sockets)
    for _ in sys.stdin:
        for _ in range(len(sockets)):
            with contextlib.suppress(OSError):
                sockets.pop(0).shutdown(socket.SHUT_RDWR)
        print("done", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
