"""Mounts a Server's share, and has what the tests of mounts have in common."""

import contextlib
import ctypes
import errno
import json
import multiprocessing
import os
import re
import select
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

import watchdog
from harness import PATIENCE, SANITIZER, assert_no_report, program, run, unavailable, wait_until

KIB, MIB = 1 << 10, 1 << 20

# A mount that lives longer than this many seconds is taken to be deadlocked.
LIFETIME = (8 if SANITIZER else 2) * PATIENCE

# libfuse 3.14 can lose a request whose reply crosses an interrupt, as when a program is killed with
# a file open. That has no symbol by which to suppress it, so this is a report of nothing else.
LIBFUSES_LEAK = re.compile(
    r"ERROR: LeakSanitizer: detected memory leaks\s+Direct leak of .* in [12] object.*\s+"
    r"#0 .*calloc .*\s+#1 \S+ +\(\S*libfuse3\.so\S*\)\s+SUMMARY: .*")

libc = ctypes.CDLL(None, use_errno=True)


def need_fuse():
    if not os.access("/dev/fuse", os.R_OK | os.W_OK):
        unavailable("needs access to /dev/fuse")
    if not shutil.which("fusermount3"):
        unavailable("fusermount3 is not installed")


class Mount:
    """One `tenure mount`, with a mount point, a state directory and a disk cache of its own.

    It can be used as the path of its mount point. Keywords are settings, with _ for -. A stopped
    mount can be started again on the same directories.
    """

    def __init__(self, server, url=None, lifetime=LIFETIME, **settings):
        need_fuse()
        # Not in the server's home, which is removed recursively.
        self.home = Path(tempfile.mkdtemp(prefix="tenure-mount-")).resolve()
        self.home.chmod(0o755)
        self.path = self.home / "mount"
        self.path.mkdir()
        self.url, self.lifetime = url or server.url(), lifetime
        self.state = server.state if self.url.startswith("tenure:///") else self.home / "state"
        self.cache = self.home / "cache"
        self.options = {"password-file": server.password_file, "fingerprint": server.fingerprint,
                        "state": self.state, "cache-dir": self.cache}
        self.settings = {key.replace("_", "-"): value for key, value in settings.items()}
        self.process = self.pidfd = self.watchdog = None

    def __fspath__(self):
        return str(self.path)

    __str__ = __fspath__

    def __truediv__(self, name):
        return self.path / name

    def arguments(self):
        """For `tenure mount`."""
        return [self.url, str(self), *(f"--{key}={value}" for key, value in self.options.items()),
                *(f"--set={key}={value}" for key, value in self.settings.items())]

    def start(self):
        with open(self.home / "log", "wb") as log:
            self.process = subprocess.Popen(
                [program("tenure"), "mount", "--foreground", *self.arguments()],
                stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=log)
        self._watch(self.process.pid)
        if b"ready\n" not in self.process.stdout:
            self.kill()
            pytest.fail(f"tenure mount did not start:\n{self.log()}")
        assert self.is_mounted()
        return self

    def start_in_background(self):
        run("tenure", "mount", *self.arguments())
        return self._adopt()

    def run_helper(self, *options, **expected):
        """Runs mount.tenure as mount(8) does."""
        pairs = (f"{key}={value}" for key, value in {**self.options, **self.settings}.items())
        return run("mount.tenure", self.url, self, "-o", ",".join([*options, *pairs]), **expected)

    def start_by_helper(self, *options):
        self.run_helper(*options)
        return self._adopt()

    def _adopt(self):
        """The daemon is the one process that was given this mount point and has FUSE open."""
        def is_daemon(process):
            with contextlib.suppress(OSError):
                return (os.fsencode(self) in (process / "cmdline").read_bytes().split(b"\0")
                        and "/dev/fuse" in map(os.readlink, (process / "fd").iterdir()))

        assert self.is_mounted()
        daemon = wait_until(lambda: next(filter(is_daemon, Path("/proc").glob("[0-9]*")), None))
        self._watch(int(daemon.name))
        return self

    def _watch(self, pid):
        self.pid, self.pidfd = pid, os.pidfd_open(pid)
        self.watchdog = subprocess.Popen(
            [sys.executable, "-S", watchdog.__file__, *map(str, [self.lifetime, self, self.pidfd])],
            stdin=subprocess.PIPE, pass_fds=[self.pidfd], start_new_session=True)

    def is_mounted(self):
        return watchdog.mount_entry(self) is not None

    def log(self):
        """What it has written to standard error, if it ran in the foreground."""
        log = self.home / "log"
        return log.read_text(errors="replace") if log.exists() else ""

    def status(self):
        return json.loads(os.getxattr(self, "system.tenure.status"))

    def settled(self):
        """The status, once the work in the background has stopped changing it."""
        last, since = None, None

        def is_steady():
            nonlocal last, since
            if (now := self.status()) != last:
                last, since = now, time.monotonic()
            return time.monotonic() - since > (0.5 if SANITIZER else 0.15)

        wait_until(is_steady)
        return last

    @contextlib.contextmanager
    def counting(self):
        """Gives a dictionary, which afterwards has the amount by which each counter rose."""
        rise, before = {}, self.settled()
        yield rise
        rise.update({key: value - before[key] for key, value in self.settled().items()
                     if type(value) is int})

    @contextlib.contextmanager
    def frozen(self):
        self.process.send_signal(signal.SIGSTOP)
        os.waitpid(self.pid, os.WUNTRACED)
        try:
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)

    def kill(self):
        """Ends it as a crash would, and clears the mount point. Says if the watchdog came first."""
        watchdog.end_by_force(self, self.pidfd)
        if self.pidfd is None:
            return False
        os.close(self.pidfd)
        self.pidfd = None
        self.watchdog.communicate(b"over\n")
        if self.process:
            self.process.wait(PATIENCE)
            self.process.stdout.close()
        return self.watchdog.returncode != 0

    def stop(self, status=(0,), by_signal=None):
        """Unmounts. The process must then end, in the foreground with one of these statuses."""
        if self.pidfd is None:
            return
        refusal, has_ended = "", False
        try:
            if by_signal:
                signal.pidfd_send_signal(self.pidfd, by_signal)
            else:
                refusal = subprocess.run(["fusermount3", "-u", self], stderr=subprocess.PIPE,
                                         text=True, timeout=PATIENCE).stderr
            has_ended = select.select([self.pidfd], [], [], 0 if refusal else PATIENCE)[0]
            is_left_mounted = self.is_mounted()
        finally:
            has_hung = self.kill()
        log, has_leaked = LIBFUSES_LEAK.subn("", self.log())
        assert_no_report(log)
        assert not has_hung, f"the watchdog ended the mount after {self.lifetime} s:\n{self.log()}"
        assert not refusal, refusal + self.log()
        assert has_ended and not is_left_mounted, f"the mount did not end:\n{self.log()}"
        assert not self.process or self.process.returncode in status or has_leaked, (
            f"the mount's exit status was {self.process.returncode}:\n{self.log()}")

    def discard(self):
        try:
            self.stop()
        finally:
            self.kill()
            if not self.is_mounted():
                shutil.rmtree(self.home, ignore_errors=True)


class Interrupted(Exception):
    """An Agent's call was ended by a signal."""


class Agent:
    """Another process, which calls the functions that it is sent.

    It inherits what is open when it is made, and so shares those files' flock and OFD locks.
    """

    def __init__(self):
        self.pipe, far_end = multiprocessing.Pipe()
        self.process = multiprocessing.get_context("fork").Process(target=self._serve,
                                                                   args=[far_end], daemon=True)
        self.process.start()
        far_end.close()

    def _serve(self, pipe):
        def interrupt(*_):
            raise Interrupted

        self.pipe.close()
        signal.signal(signal.SIGUSR1, interrupt)
        while True:
            function, arguments = pipe.recv()
            try:
                pipe.send((function(*arguments), None))
            except Exception as error:
                pipe.send((None, error))

    def __call__(self, function, *arguments):
        return self.begin(function, *arguments).result()

    def begin(self, function, *arguments):
        self.pipe.send((function, arguments))
        return self

    def is_busy(self):
        return not self.pipe.poll()

    def result(self):
        assert self.pipe.poll(LIFETIME), "the call never returned"
        value, error = self.pipe.recv()
        if error:
            raise error
        return value

    def interrupt(self):
        os.kill(self.process.pid, signal.SIGUSR1)

    def kill(self):
        self.process.kill()
        self.process.join(PATIENCE)
        self.pipe.close()


@contextlib.contextmanager
def opened(path, flags=os.O_RDWR | os.O_CREAT, mode=0o644):
    descriptor = os.open(path, flags, mode)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def failing(*numbers):
    with pytest.raises(OSError) as caught:
        yield
    assert errno.errorcode[caught.value.errno] in [errno.errorcode[each] for each in numbers]


def system_call(name, *arguments):
    """For those that Python lacks."""
    if getattr(libc, name)(*arguments) < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def read_past_kernel(file):
    """Reads a path or a descriptor whole, after dropping the pages that the kernel has of it."""
    if not isinstance(file, int):
        with opened(file, os.O_RDONLY) as descriptor:
            return read_past_kernel(descriptor)
    os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
    data = bytearray()
    while piece := os.pread(file, MIB, len(data)):
        data += piece
    return bytes(data)


def export(server, name, size):
    """Puts a file of random bytes straight into the share, and returns them."""
    data = os.urandom(size)
    (server.root / name).parent.mkdir(parents=True, exist_ok=True)
    (server.root / name).write_bytes(data)
    return data


def exported(server, name):
    """What the server has of a file; nothing, if it does not have the file."""
    try:
        return (server.root / name).read_bytes()
    except FileNotFoundError:
        return b""


def contents(top):
    """Every name in a tree, with a link's text, a file's bytes, or None for a directory."""
    found = {}
    for folder, folders, files in os.walk(top, onerror=pytest.fail):
        for path in (Path(folder, name) for name in folders + files):
            found[str(path.relative_to(top))] = (os.readlink(path) if path.is_symlink() else
                                                 None if path.is_dir() else path.read_bytes())
    return found


def tool(*command, timeout=LIFETIME, **options):
    """Runs somebody else's program, without the user's configuration. Returns all it printed."""
    if "/" not in str(command[0]) and not shutil.which(command[0]):
        unavailable(f"{command[0]} is not installed")
    environment = {"PATH": os.environ["PATH"], "LC_ALL": "C.UTF-8", "GIT_CONFIG_NOSYSTEM": "1",
                   "GIT_AUTHOR_NAME": "Tester", "GIT_COMMITTER_NAME": "Tester",
                   "EMAIL": "tester@example.org"}
    done = subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
                          encoding="utf-8", errors="replace", env=environment, timeout=timeout,
                          **{"input": "", **options})
    assert done.returncode == 0, f"{command[0]} failed:\n{done.stdout[-4000:]}"
    return done.stdout
