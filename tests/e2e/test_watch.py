"""tenure watch: what it prints, how it ends, and what it makes of a faulty server."""

import contextlib
import fcntl
import json
import os
import select
import signal
import socket
import struct
import subprocess

import pytest

from harness import PATIENCE, assert_no_report, program, run, wait_until
from native import LOGIN, RUN, opaque, pack, record

OPEN, WATCH = 0, 31


def read_line(stream):
    assert select.select([stream], [], [], PATIENCE)[0], "no line came"
    return stream.readline().decode().removesuffix("\n")


class Watcher:
    def __init__(self, state, url, *options, stdout=subprocess.PIPE):
        self.process = subprocess.Popen(
            [program("tenure"), "--state", state, "watch", url, *options],
            bufsize=0, stdin=subprocess.DEVNULL, stdout=stdout, stderr=subprocess.PIPE)

    def line(self):
        return read_line(self.process.stdout)

    def end(self):
        """Waits for it, and returns its status and the rest of its standard error."""
        status = self.process.wait(PATIENCE)
        errors = self.process.stderr.read().decode()
        assert_no_report(errors)
        return status, errors


@pytest.fixture
def spawn(start_server):
    with contextlib.ExitStack() as stack:

        def spawn(*arguments, **options):
            watcher = Watcher(*arguments, **options)
            stack.enter_context(watcher.process)
            stack.callback(watcher.process.kill)
            return watcher

        yield spawn


@pytest.fixture
def watch(server, spawn):
    """Starts watching the directory "top", and returns once that has begun."""
    (server.root / "top").mkdir()

    def watch(*arguments, **options):
        watcher = spawn(server.state, server.local_url("top"), *arguments, **options)
        assert read_line(watcher.process.stderr) == "tenure: watching share/top"
        return watcher

    return watch


@pytest.mark.threaded
def test_each_change_below_the_directory_is_a_line(watch, client):
    watcher = watch()
    client.mkdir("outside")
    client.mkdir("top/sub")
    assert watcher.line() == "added sub"
    opened = client.open("top/sub/a")
    assert watcher.line() == "added sub/a"
    client.write(opened, 0, b"text")
    assert watcher.line() == "modified sub/a"
    client.close(opened)
    client.rename("top/sub/a", "top/sub/b")
    assert watcher.line() == "renamed sub/a -> sub/b"
    client.rename("top/sub/b", "top/c")
    assert [watcher.line(), watcher.line()] == ["removed sub/b", "added c"]
    client.remove("top/c")
    assert watcher.line() == "removed c"


def test_names_cannot_forge_lines_and_json_keeps_them(watch, client):
    plain, as_json, name = watch(), watch("--json"), "a\nremoved \x1b[2J"
    client.mkdir(f"top/{name}")
    client.rename(f"top/{name}", b"top/\xff")
    assert plain.line() == r"added a\x0aremoved \x1b[2J"
    assert json.loads(as_json.line()) == {"change": "added", "path": name}
    assert json.loads(as_json.line()) == {"change": "renamed", "from": name, "path": r"\xff"}


def test_falling_behind_is_reported_and_watching_goes_on(watch, client):
    watcher = watch()
    watcher.process.send_signal(signal.SIGSTOP)
    os.waitpid(watcher.process.pid, os.WUNTRACED)
    for number in range(1200):
        client.mkdir(f"top/{number:0250}")
    watcher.process.send_signal(signal.SIGCONT)
    while (line := watcher.line()).startswith("added "):
        pass
    assert line == "overflowed: some changes were missed"
    client.mkdir("top/later")
    assert watcher.line() == "added later"


@pytest.mark.threaded
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_it_cleanly(server, watch, number):
    watcher = watch()
    watcher.process.send_signal(number)
    assert watcher.end() == (0, "")
    assert wait_until(lambda: server.admin("opens") == [])


def test_a_signal_ends_it_while_its_output_is_blocked(watch, client):
    watcher = watch()
    fcntl.fcntl(watcher.process.stdout, fcntl.F_SETPIPE_SZ, 4096)
    for number in range(100):
        client.mkdir(f"top/{number:0250}")
    with open(f"/proc/{watcher.process.pid}/wchan", "rb", buffering=0) as waiting_in:
        wait_until(lambda: b"pipe" in os.pread(waiting_in.fileno(), 100, 0))
    watcher.process.terminate()
    assert watcher.end() == (0, "")


def test_a_closed_pipe_ends_it_without_another_change(watch):
    watcher = watch()
    watcher.process.stdout.close()
    assert watcher.end() == (0, "")


def test_output_that_cannot_be_written_is_an_error(watch, client):
    with open("/dev/full", "wb") as full:
        watcher = watch(stdout=full)
    client.mkdir("top/new")
    assert watcher.end() == (1, "tenure: standard output: No space left on device\n")


def test_it_fails_when_the_directory_goes(watch, client):
    watcher = watch()
    client.remove("top")
    assert watcher.end() == (1, "tenure: share/top: the file no longer exists\n")


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_it_fails_when_the_server_goes(server, watch, ending):
    watcher = watch()
    getattr(server, ending)()
    assert watcher.end() == (1, "tenure: share/top: the connection to the server is lost\n")


@pytest.mark.parametrize("path, said", [("missing", "no such file or directory"),
                                        ("file", "not a directory")])
def test_only_a_directory_can_be_watched(server, path, said):
    (server.root / "file").touch()
    done = run("tenure", "--state", server.state, "watch", server.local_url(path), status=1)
    assert (done.stdout, done.stderr) == ("", f"tenure: share/{path}: {said}\n")


def serve_changes(connection, changes):
    """Plays a server that answers the first watch with these bytes, and then hangs up."""
    opened = pack("IQ", OPEN, 1) + bytes(24 + 112)
    answers = {LOGIN: pack("I2Q3IQ16xI", 0, 0, 1, 60000, 1, 1, 1, 0),
               RUN: pack("2I", 0, 2) + opened + pack("3I", WATCH, len(changes), 0)
               + opaque(changes)}
    with connection, connection.makefile("rb") as calls:
        for procedure, answer in answers.items():
            size = struct.unpack(">I", calls.read(4))[0] & 0x7fffffff
            header = struct.unpack_from(">6I", calls.read(size))
            assert header[5] == procedure
            connection.sendall(record(pack("6I", header[0], 1, 0, 0, 0, 0) + answer))


@pytest.mark.parametrize("changes", [
    b"", b"\1", b"\1unended", b"\1\0", b"\0a\0", b"\6a\0", b"\xffa\0", b"\4a\0", b"\5a\0",
    b"\4a\0\1b\0", b"\1/a\0", b"\1a/../../b\0", b"\1a/\0", b"\4a\0\5..\0"])
def test_malformed_changes_are_refused_whole(spawn, tmp_path_factory, changes):
    state = tmp_path_factory.mktemp("s")
    with socket.socket(socket.AF_UNIX) as listener:
        listener.settimeout(PATIENCE)
        listener.bind(str(state / "tenure.sock"))
        listener.listen()
        watcher = spawn(state, "tenure:///share")
        serve_changes(listener.accept()[0], b"\1...\0" + changes)
    status, errors = watcher.end()
    assert status == 1 and errors.startswith("tenure: watching share\n")
    assert ("does not speak this protocol" in errors) == bool(changes)
    assert watcher.process.stdout.read() == (b"" if changes else b"added ...\n")
