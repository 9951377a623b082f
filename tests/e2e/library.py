"""libtenure, called through driver.c."""

import os
import signal
import subprocess

from harness import PATIENCE, assert_no_report, program

READ, WRITE, CREATE, EXCLUSIVE, TRUNCATE, NO_CACHE, TRUE_COMMIT = (1 << bit for bit in range(7))
DENY_READ, DENY_WRITE = 1 << 8, 1 << 9
ASK_NONE, ASK_LEVEL2, ASK_LEVEL1 = (level << 12 for level in (1, 2, 3))
NONE, LEVEL2, LEVEL1, BATCH = range(4)
USUAL = READ | WRITE | CREATE


class Library:
    """A session in a process of its own. Its methods are the calls of driver.c."""

    def __init__(self, launcher=()):
        self.process = subprocess.Popen([*launcher, program("driver")], stdin=subprocess.PIPE,
                                        stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        self.files = 0

    def call(self, *words):
        print(*(word.hex() if isinstance(word, bytes) else word for word in words), sep="\t",
              file=self.process.stdin, flush=True)
        result, detail = self.process.stdout.readline().rstrip("\n").split("\t")
        if int(result) < 0:
            raise OSError(-int(result), detail)
        return int(result), detail

    def __getattr__(self, name):
        return lambda *words: self.call(name, *words)[0]

    def open(self, path, flags=USUAL):
        self.files += 1
        self.call("open", self.files, path, flags)
        return self.files

    def data(self, *words):
        return bytes.fromhex(self.call(*words)[1])

    def read(self, file, size=1 << 20, offset=0):
        return self.data("read", file, size, offset)

    def attributes(self, *words):
        names = ("size", "mode", "links", "seconds", "nanoseconds", "version")
        return dict(zip(names, map(int, self.call(*words)[1].split())))

    def next_event(self):
        number, path = self.call("event", PATIENCE)
        return ("break", "disconnect", "reconnect", "lost-handle")[number], path

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)
        os.waitpid(self.process.pid, os.WUNTRACED)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def end(self):
        self.thaw()
        assert_no_report(self.process.communicate(timeout=PATIENCE)[1])
