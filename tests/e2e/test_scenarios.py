"""The scenarios, and the language that they are written in."""

import json
import os
import pty
import re
import select
import subprocess

import pytest

from harness import PATIENCE, SOURCE, program, run

SCENARIOS = SOURCE / "tests" / "scenarios"


def script(server, source, *options, **keywords):
    return run("tenure", "script", "--state", server.state, server.local_url(), source, *options,
               **keywords)


@pytest.mark.threaded
@pytest.mark.parametrize("path", sorted(SCENARIOS.rglob("*.tenure")), ids=lambda path: path.stem)
def test_scenario(start_server, path):
    is_timed = path.parent.name == "short-timeout"
    server = start_server(*["--set", "break-timeout=300ms"] * is_timed)
    steps = [line for line in path.read_text().splitlines() if line and line[0] != "#"]
    assert len(script(server, path).stdout.splitlines()) == len(steps)
    assert server.admin("status")["opens"] == 0


def test_a_scenario_runs_over_tls_below_a_directory(server):
    (server.root / "below").mkdir()
    run("tenure", "script", server.url("below"), SCENARIOS / "level1-write-back.tenure",
        "--password-file", server.password_file, "--fingerprint", server.fingerprint)
    assert (server.root / "below" / "doc").read_text() == "from the cache"


@pytest.mark.parametrize("step, complaint", [
    ("b open doc access=attr => ok batch", "expected ok batch, but got ok none"),
    ("b open doc create=create", "expected success, but got exists"),
    ('a read doc 0 1 => ok "x"', 'expected ok "x", but got ok ""'),
    ("a pending", "expected success, but got nothing-sent"),
    ("a close other => ok", "expected ok, but got bad-handle"),
])
def test_it_stops_at_the_first_step_that_differs(server, step, complaint):
    done = script(server, "-", input=f"a open doc\n\n{step}\na open later\n", status=1)
    assert "standard input:3: " in done.stderr and complaint in done.stderr
    assert not (server.root / "later").exists()


@pytest.mark.parametrize("steps, got", [
    ("a open doc oplock=batch\nb open doc &\na quiet\n", "notice"),
    ("a open doc &\na pending\n", "finished"),
    ("a open doc create=open &\na wait\n", "not-found"),
    ("a open doc & => ok batch\na wait\n", "ok none"),
    ("a open doc & => ok batch\n", "ok none"),
])
def test_the_checks_can_fail(server, steps, got):
    assert f"but got {got}\n" in script(server, "-", input=steps, status=1).stderr


@pytest.mark.parametrize("line, complaint", [
    ("a opne doc", "the nearest is open"),
    ("a open doc oplock=level3", "use none, level2, level1 or batch"),
    ("a open doc access=x", "use letters"),
    ("a open doc quickly", "unknown option"),
    ("a read doc 0", "expected CLIENT read PATH OFFSET LENGTH"),
    ("a read doc zero 1", "expected CLIENT read PATH OFFSET LENGTH"),
    ("a read doc 0 99999999", "a length is at most"),
    ("a lock doc 0", "expected CLIENT lock PATH OFFSET LENGTH"),
    ("a lock doc 0 1 timeout=soon", "timeout=DURATION"),
    ("a lock-file doc windows", "expected CLIENT lock-file PATH"),
    ("a unlock doc 0 1 wait", "expected CLIENT unlock PATH"),
    ("a sem-open pool 0", "a count is from 1"),
    ("a lock-name " + "n" * 256, "a name has at most"),
    ("a quiet please", "expected CLIENT quiet"),
    ('a write doc 0 "open', "a quote is not closed"),
    ('a write doc 0 "\\q"', "a backslash"),
    ("a open doc & now", "may follow &"),
    ("a open doc =>", "a result must follow"),
    ("a", "expected CLIENT VERB"),
])
def test_a_mistake_is_found_before_any_step_runs(server, tmp_path, line, complaint):
    path = tmp_path / "wrong.tenure"
    path.write_text(f"a open doc\n{line}\n")
    done = script(server, path, status=1)
    assert done.stderr.startswith(f"tenure: {path}:2: ") and complaint in done.stderr
    assert not (server.root / "doc").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_scenario_saved_on_windows(server, tmp_path, encoding):
    path = tmp_path / "saved.tenure"
    path.write_bytes('a open doc\t=> ok none\r\na write doc 0 "é"'.encode(encoding))
    script(server, path)
    assert (server.root / "doc").read_text() == "é"


def test_results_as_json(server):
    done = script(server, "-", "--json", input="# first\na open doc oplock=batch\n")
    assert json.loads(done.stdout) == {
        "line": 2, "step": "a open doc oplock=batch", "result": "ok batch"}


def test_the_shell_shows_a_break_and_goes_on_after_a_mistake(server):
    keyboard, terminal = pty.openpty()
    shell = subprocess.Popen(
        [program("tenure"), "shell", "--state", server.state, server.local_url()],
        stdin=terminal, stdout=terminal, stderr=terminal,
        # libedit never frees its own state.
        env={**os.environ, "TERM": "dumb", "ASAN_OPTIONS": "detect_leaks=0"})

    def expect(*texts):
        seen = b""
        # A notice comes when it comes, even in the middle of the prompt.
        while not all(text.encode() in seen + re.sub(rb"\r\n\[.*?\]\r\n", b"", seen)
                      for text in texts):
            assert select.select([keyboard], [], [], PATIENCE)[0], seen
            seen += os.read(keyboard, 4096)

    try:
        expect("tenure> ")
        for typed, *shown in [("a open doc oplock=batch", "ok batch"),
                              ("b opne doc", "the nearest is open"),
                              ("b open doc", "wait gives", "a: the oplock on doc is broken"),
                              ("a ack doc", "ok"),
                              ("b wait", "ok none")]:
            os.write(keyboard, typed.encode() + b"\n")
            expect(*shown, "tenure> ")
        os.write(keyboard, b"exit\n")
        assert shell.wait(PATIENCE) == 0
    finally:
        shell.kill()
        os.close(keyboard)
        os.close(terminal)
