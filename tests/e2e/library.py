"""libtenure, called through driver.c."""

import itertools
import os
import signal
import subprocess

from harness import PATIENCE, assert_no_report, program

READ, WRITE, CREATE, EXCLUSIVE, TRUNCATE, NO_CACHE, TRUE_COMMIT = (1 << bit for bit in range(7))
DENY_READ, DENY_WRITE = 1 << 8, 1 << 9
ASK_NONE, ASK_LEVEL2, ASK_LEVEL1 = (level << 12 for level in (1, 2, 3))
NONE, LEVEL2, LEVEL1, BATCH = range(4)
USUAL = READ | WRITE | CREATE
POSIX, SHARED, MANDATORY, WHOLE_FILE = 0, 1, 2, 4
FOREVER = -1
EVENTS = ("break", "disconnect", "reconnect", "lost-handle", "lost-lock", "lapse")


class Library:
    """A session in a process of its own. Its methods are the calls of driver_calls.c."""

    def __init__(self, launcher=()):
        self.process = subprocess.Popen([*launcher, program("driver")], stdin=subprocess.PIPE,
                                        stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        self.files = self.sets = 0
        self.busy_threads = set()

    def call(self, *words):
        print(*(word.hex() if isinstance(word, bytes) else word for word in words), sep="\t",
              file=self.process.stdin, flush=True)
        result, detail = self.process.stdout.readline().rstrip("\n").split("\t")
        if int(result) < 0:
            raise OSError(-int(result), detail)
        return int(result), detail

    def __getattr__(self, name):
        return lambda *words: self.call(name, *words)[0]

    def start(self, *words, thread=None):
        """Begins a call, with all its arguments, on the first free thread or on the one named."""
        if thread is None:
            thread = next(n for n in itertools.count() if n not in self.busy_threads)
        self.busy_threads.add(thread)
        self.call("start", thread, *words)
        return thread

    def finish(self, thread):
        """As call(), for what start() began. running(thread) says if it would have to wait."""
        self.busy_threads.remove(thread)
        return self.call("finish", thread, PATIENCE)

    def new_file(self, name, *words):
        self.files += 1
        self.call(name, self.files, *words)
        return self.files

    def open(self, path, flags=USUAL):
        return self.new_file("open", path, flags)

    def open_name(self, name):
        return self.new_file("open_name", name)

    def open_semaphore(self, name, count):
        return self.new_file("open_semaphore", name, count)

    def lock(self, file, flags=POSIX, offset=0, length=0, timeout_ms=0):
        self.call("lock", file, flags, offset, length, timeout_ms)

    def unlock(self, file, flags=POSIX, offset=0, length=0):
        self.call("unlock", file, flags, offset, length)

    def wait(self, semaphore, timeout_ms=0):
        self.call("wait", semaphore, timeout_ms)

    def examine(self, semaphore):
        """The free units, and the opens."""
        return tuple(map(int, self.call("examine", semaphore)[1].split()))

    def lockset(self, *members):
        """A new set, in which each (file, flags, offset, length) has been logged."""
        self.sets += 1
        self.lockset_new(self.sets)
        for member in members:
            self.lockset_log(self.sets, *member)
        return self.sets

    def data(self, *words):
        return bytes.fromhex(self.call(*words)[1])

    def read(self, file, size=1 << 20, offset=0):
        return self.data("read", file, size, offset)

    def attributes(self, *words):
        names = ("size", "mode", "links", "seconds", "nanoseconds", "version")
        return dict(zip(names, map(int, self.call(*words)[1].split())))

    def next_event(self):
        number, path = self.call("event", PATIENCE)
        return EVENTS[number], path

    def await_event(self, name):
        """Skips to the next event of that name, and returns its path."""
        while (event := self.next_event())[0] != name:
            pass
        return event[1]

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)
        os.waitpid(self.process.pid, os.WUNTRACED)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def end(self):
        self.thaw()
        assert_no_report(self.process.communicate(timeout=PATIENCE)[1])
