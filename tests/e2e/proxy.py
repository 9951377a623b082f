"""A TCP proxy on loopback that adds to the round trip, and fails as a network does.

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

REQUESTS, REPLIES = "requests", "replies"


class Proxy:
    """Leads from self.port to `port`, and adds `round_trip` seconds without limiting the rate.

    Each fault is in force when its method returns, and they can be combined. While nothing listens
    on `port`, new connections are closed at once.
    """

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

    def _order(self, *words):
        self.process.stdin.write(" ".join(map(str, words)).encode() + b"\n")
        assert self.process.stdout.readline() == b"done\n", f"the proxy could not {words}"

    def cut(self):
        """Ends the connections that there are. New ones are still taken."""
        self._order("cut")

    def stall(self):
        """Until heal(), nothing is passed on, not even a close. Nothing is lost."""
        self._order("stall")

    def lose(self, direction):
        """Swallows REQUESTS or REPLIES, and a close, on every connection made before heal()."""
        self._order("lose", direction)

    def refuse(self):
        """Until heal(), new connections are closed at once. Those that there are go on."""
        self._order("refuse")

    def heal(self):
        """Ends all faults, but a connection that was losing bytes stays broken."""
        self._order("heal")

    def await_swallowed(self, direction, size=1, seconds=30):
        """Waits until `size` bytes have gone since lose(). Those of a renewal count too."""
        self._order("await_swallowed", direction, size, seconds)


def in_background(work, *arguments):
    threading.Thread(target=work, args=arguments, daemon=True).start()


class Flow:
    """One direction of one connection."""

    def __init__(self, network, direction, source, target):
        self.network, self.direction, self.source, self.target = network, direction, source, target
        self.is_broken = direction in network.losing
        self.pieces = queue.SimpleQueue()
        target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        in_background(self.take)
        in_background(self.deliver)

    def take(self):
        with contextlib.suppress(OSError):
            while piece := self.source.recv(1 << 20):
                self.pieces.put((time.monotonic() + self.network.delay, piece))
        self.pieces.put(None)

    def deliver(self):
        with contextlib.suppress(OSError):
            for due, piece in iter(self.pieces.get, None):
                time.sleep(max(0, due - time.monotonic()))
                if self.network.lets_through(self, len(piece)):
                    self.target.sendall(piece)
            if self.network.lets_through(self, 0):
                self.target.shutdown(socket.SHUT_WR)


class Network:
    """The proxy's own side. Proxy's orders are its methods, called with `changed` held."""

    def __init__(self, port, delay):
        self.port, self.delay = port, delay
        self.changed = threading.Condition()
        self.flows = []
        self.swallowed = {REQUESTS: 0, REPLIES: 0}
        self.heal()

    def accept(self, listener):
        while True:
            near = listener.accept()[0]
            with self.changed:
                if self.is_refusing or not self.join(near):
                    near.close()

    def join(self, near):
        try:
            far = socket.create_connection(("127.0.0.1", self.port))
        except OSError:
            return False
        self.flows += Flow(self, REQUESTS, near, far), Flow(self, REPLIES, far, near)
        return True

    def lets_through(self, flow, size):
        with self.changed:
            self.changed.wait_for(lambda: not self.is_stalled)
            if flow.is_broken:
                self.swallowed[flow.direction] += size
                self.changed.notify_all()
            return not flow.is_broken

    def cut(self):
        while self.flows:
            with contextlib.suppress(OSError):
                self.flows.pop().source.shutdown(socket.SHUT_RDWR)

    def stall(self):
        self.is_stalled = True

    def lose(self, direction):
        self.losing.add(direction)
        self.swallowed[direction] = 0
        for flow in self.flows:
            flow.is_broken |= flow.direction == direction

    def refuse(self):
        self.is_refusing = True

    def heal(self):
        self.is_stalled = self.is_refusing = False
        self.losing = set()

    def await_swallowed(self, direction, size, seconds):
        return self.changed.wait_for(lambda: self.swallowed[direction] >= int(size), float(seconds))


def main(descriptor, port, delay):
    network = Network(int(port), float(delay))
    in_background(network.accept, socket.socket(fileno=int(descriptor)))
    for name, *arguments in map(str.split, sys.stdin):
        with network.changed:
            has_failed = getattr(network, name)(*arguments) is False
            network.changed.notify_all()
        print("failed" if has_failed else "done", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
