"""Starts the built programs for end-to-end tests, and checks that they end cleanly."""

import json
import os
import re
import select
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path
from urllib.parse import quote

import pytest

SOURCE = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get("TENURE_BUILD") or SOURCE).resolve()
SANITIZER = os.environ.get("TENURE_SANITIZER", "")
os.environ["TSAN_OPTIONS"] = (f"suppressions='{SOURCE}/tests/e2e/tsan.supp' "
                              + os.environ.get("TSAN_OPTIONS", ""))

# Only a failing test waits this many seconds.
PATIENCE = 30

SANITIZER_REPORT = re.compile(r"(ERROR|WARNING|SUMMARY): \w+Sanitizer|: runtime error: ")


def program(name):
    """The path of a built program: at the top of the build, or a helper in tests/bin."""
    for path in (BUILD / name, BUILD / "tests" / "bin" / name):
        if path.is_file():
            return str(path)
    pytest.fail(f"{name} is not in {BUILD}; build it, or set TENURE_BUILD")


def assert_no_report(errors):
    if isinstance(errors, bytes):
        errors = errors.decode(errors="replace")
    assert not SANITIZER_REPORT.search(errors or ""), errors


def run(name, *arguments, status=0, **options):
    """Runs a built program to its end, which must give `status` (None: any)."""
    defaults = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "timeout": PATIENCE}
    if options.get("text", True):
        defaults.update(encoding="utf-8", errors="surrogateescape")
    if "input" not in options:
        defaults["stdin"] = subprocess.DEVNULL
    done = subprocess.run([program(name), *map(str, arguments)], **{**defaults, **options})
    assert_no_report(done.stderr)
    assert status in (None, done.returncode), f"status {done.returncode}: {done.stderr}"
    return done


def unavailable(reason):
    """Skips for a user. CI must provide everything, so there it fails."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def need_root(purpose):
    if os.geteuid() != 0:
        unavailable(f"needs root to {purpose}")


def wait_until(condition):
    """Polls, for the few states that no event announces. Returns the condition's value."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never became true"
        time.sleep(0.005)
    return value


class AdminError(Exception):
    """The admin socket answered with "ok": false."""


class AdminConnection:
    def __init__(self, state):
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.settimeout(PATIENCE)
        self.socket.connect(str(state / "admin.sock"))
        self.lines = self.socket.makefile("rb")

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.close()

    def close(self):
        self.lines.close()
        self.socket.close()

    def send(self, command, **fields):
        self.socket.sendall(json.dumps({"command": command, **fields}).encode() + b"\n")

    def receive(self):
        line = self.lines.readline()
        assert line, "the admin socket closed"
        return json.loads(line)

    def result(self):
        answer = self.receive()
        if not answer["ok"]:
            raise AdminError(answer["error"])
        return answer["result"]

    def expect(self, event, **fields):
        """While watching: skips to the next event with this name and these fields."""
        while True:
            found = self.receive()
            if {"event": event, **fields}.items() <= found.items():
                return found


class Server:
    """One tenured, with a state directory and a share, named "share", of its own.

    `arguments` follow the defaults, so they override them. With `account=False` there is no
    --user, and with `serve=False` no share. `owner` is the uid to run as; other keywords go to
    Popen. A stopped server can be started again on the same directories.
    """

    share = "share"
    user = "tester"
    password = "correct horse"

    def __init__(self, *arguments, account=True, serve=True, owner=None, **popen):
        # Not pytest's tmp_path: that can be too long for a socket, and shuts other users out.
        self.home = Path(tempfile.mkdtemp(prefix="tenure-"))
        self.root = self.home / self.share
        self.state = self.home / "state"
        self.password_file = self.home / "password"
        self.home.chmod(0o755)
        self.root.mkdir()
        self.password_file.write_text(self.password + "\n")
        self.password_file.chmod(0o600)
        self.arguments = ["--state", self.state, "--port", "0", "--smb-port", "off"]
        if account:
            self.arguments += ["--user", self.user, "--password-file", self.password_file]
        self.arguments += [*arguments, self.root] if serve else arguments
        self.executable = program("tenured")
        self.popen = popen
        if owner is not None:
            self.executable = shutil.copy(self.executable, self.home)
            self.popen.update(user=owner, group=owner, extra_groups=[], cwd=self.home)
            for path in (self.home, self.root, self.password_file):
                os.chown(path, owner, owner)
        self.process = self.port = self.smb_port = self.nfs_port = self.fingerprint = None
        self.banner = ""

    def start(self, *arguments):
        with open(self.home / "log", "wb") as log:
            self.process = subprocess.Popen(
                [self.executable, *map(str, [*self.arguments, *arguments])],
                stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=log, **self.popen)
        output = b""
        while not output.endswith(b"\nready\n"):
            readable = select.select([self.process.stdout], [], [], PATIENCE)[0]
            piece = os.read(self.process.stdout.fileno(), 65536) if readable else b""
            if not piece:
                self.kill()
                pytest.fail(f"tenured did not start:\n{self.log()}")
            output += piece
        self.banner = output.decode(errors="replace")
        status = self.admin("status")
        self.port, self.fingerprint = status["port"], status["fingerprint"]
        self.smb_port, self.nfs_port = status.get("smb_port"), status.get("nfs_port")
        return self

    def log(self):
        """What it has written to standard error."""
        return (self.home / "log").read_text(errors="replace")

    def url(self, path=""):
        return f"tenure://{self.user}@127.0.0.1:{self.port}/{self.share}" + self._suffix(path)

    def local_url(self, path=""):
        """Through the Unix socket; the client also needs --state."""
        return f"tenure:///{self.share}" + self._suffix(path)

    @staticmethod
    def _suffix(path):
        return "/" + quote(os.fsencode(path)) if path else ""

    def admin(self, command, **fields):
        """Returns the command's result, or raises AdminError."""
        with AdminConnection(self.state) as connection:
            connection.send(command, **fields)
            return connection.result()

    def watch(self):
        """Returns an AdminConnection that gets every event from now on."""
        connection = AdminConnection(self.state)
        connection.send("watch")
        connection.result()
        return connection

    def kill(self):
        """Ends it as a crash would."""
        process, self.process = self.process, None
        process.kill()
        process.wait()
        process.stdout.close()

    def restart(self, *arguments, kill=True):
        """Starts it again on the same ports, after a crash or a clean stop unless it has ended."""
        if self.process and kill:
            self.kill()
        self.stop()
        assert_no_report(self.log())
        return self.start("--port", self.port, "--smb-port", self.smb_port or "off",
                          "--nfs-port", self.nfs_port or "off", *arguments)

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)
        os.waitpid(self.process.pid, os.WUNTRACED)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def wait(self):
        """Waits for an exit that has been asked for, which must be clean."""
        try:
            status = self.process.wait(PATIENCE)
        except subprocess.TimeoutExpired:
            status = "none, for it hung"
        self.kill()
        assert_no_report(self.log())
        assert status == 0, f"tenured's exit status was {status}:\n{self.log()}"

    def stop(self):
        if self.process:
            self.thaw()
            self.process.send_signal(signal.SIGTERM)
            self.wait()

    def discard(self):
        try:
            self.stop()
        finally:
            subprocess.run(["chmod", "-R", "u+rwX", self.home], stderr=subprocess.DEVNULL)
            shutil.rmtree(self.home, ignore_errors=True)
