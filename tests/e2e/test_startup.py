"""Starting tenured: its settings, its state, and the one line that says why it will not start."""

import contextlib
import re
import signal
import sqlite3
import stat

import pytest

from harness import run


@pytest.fixture
def complaint(tmp_path):
    """Runs a tenured that must refuse to start, and returns its one line."""

    def complaint(*arguments, status=1):
        done = run("tenured", "--state", tmp_path / "state", "--port", "0", "--smb-port", "off",
                   *arguments, status=status)
        line, = (line for line in done.stderr.splitlines() if "warning:" not in line)
        assert done.stdout == "" and line.startswith("tenured: ")
        return line

    return complaint


def test_the_first_start_makes_an_account_and_a_certificate(start_server, connect):
    server = start_server(account=False)
    fingerprint = server.fingerprint
    password = re.search(r"password: (\S+)", server.banner)[1]
    user = re.search(rf"--fingerprint {fingerprint} tenure://(\S+)@127.0.0.1:{server.port}/share\n",
                     server.banner)[1]
    assert f"--state {server.state} tenure:///share\n" in server.banner
    assert stat.S_IMODE(server.state.stat().st_mode) == 0o700
    assert all(path.stat().st_mode & 0o077 == 0 for path in server.state.iterdir()
               if path.is_file())
    server.kill()
    server.start()
    assert server.fingerprint == fingerprint and "password" not in server.banner
    assert connect(server, user, password).shares() == {"share": True}


def test_port_off_leaves_the_unix_socket(start_server, connect):
    server = start_server("--port", "off")
    assert server.port is None and connect(server, local=True).list("").finished


def test_a_hangup_does_not_stop_it(server, client):
    server.process.send_signal(signal.SIGHUP)
    server.admin("status")
    client.stat("")


def test_an_administrators_certificate(server, start_server):
    pem = server.state / "certificate.pem"
    second = start_server("--set", f"certificate={pem}", "--set", f"private-key={pem}")
    assert second.fingerprint == server.fingerprint


def test_a_config_file_as_windows_saves_it(start_server, connect, tmp_path):
    (tmp_path / "my files").mkdir()
    (tmp_path / "tenured.conf").write_text(
        '; note\n[Server]\n  Session_Lease = 2s  # short\n\n[share Café]\npath = "my files"\n'
        "read-only\xa0=\xa0Yes\n", encoding="utf-16", newline="\r\n")
    server = start_server("--config", tmp_path / "tenured.conf", serve=False)
    client = connect(server, share="Café")
    assert (client.session.lease_ms, client.shares()) == (2000, {"Café": False})


def test_config_mistakes_name_the_file_and_the_line(complaint, tmp_path):
    config = tmp_path / "tenured.conf"
    for text, expected in [
        ("[server]\n\nbrake-timeout = 1s", '3: unknown key "brake-timeout"; the nearest is break-'),
        ("[server]\nbreak-timeout = soon", '2: break-timeout: "soon" is not a duration'),
        ("[server]\nport = 70000", '2: port: "70000" is not a port'),
        ("[server]\nport = 1\nport = 2", "3: port: it is set twice"),
        ("[server]\nlisten = 7049", "2: listen: 7049 is not an IPv4 or IPv6 address"),
        ("[server]\npath = /", "2: path belongs in a [share NAME] section"),
        ("[server]\nverbose", "2: expected KEY = VALUE"),
        ("port = 1", "1: port comes before any section"),
        ("[global]", "1: unknown section [global]"),
        ("[share a]\npath = .\n[share A]", "3: two shares are named A"),
    ]:
        config.write_text(text)
        assert f"{config}:{expected}" in complaint("--config", config)


def test_what_is_missing_is_named(complaint, tmp_path):
    missing, share = tmp_path / "missing", tmp_path / "share"
    share.mkdir()
    for check in [], ["--check"]:
        for arguments in ([missing], ["--config", missing],
                          [share, "--user", "a", "--password-file", missing],
                          [share, f"--set=certificate={missing}", f"--set=private-key={missing}"]):
            assert re.search(f"{missing}: .*No such file", complaint(*check, *arguments))
        assert "no user no-one" in complaint(*check, share, "--set", "run-as=no-one")


def test_spaces_after_a_password_are_pointed_out(server, tmp_path):
    (tmp_path / "password").write_text("secret \n")
    for command in (["tenured", "--check", tmp_path, "--user", "ann"],
                    ["tenurectl", "--state", server.state, "user", "add", "ann"]):
        assert "spaces at the end" in run(*command, "--password-file", tmp_path / "password").stderr


def test_check_changes_nothing(tmp_path):
    assert "valid" in run("tenured", "--check", "--state", tmp_path / "state", tmp_path).stdout
    assert list(tmp_path.iterdir()) == []


def test_wrong_usage(complaint, tmp_path):
    assert "name a directory" in complaint(status=2)
    assert "unknown option --frob" in complaint("--frob", status=2)
    assert "go together" in complaint("--user", "a", tmp_path, status=2)
    assert "nearest is read-only" in complaint("--set", "readonly=yes", tmp_path, status=2)
    assert "name it with NAME=" in complaint(tmp_path, tmp_path, status=2)


def test_a_port_or_a_state_in_use(server, complaint):
    line = complaint("--port", server.port, server.root)
    assert f"127.0.0.1:{server.port}: Address already in use" in line and "--port" in line
    assert "another tenured is using it" in complaint("--state", server.state, server.root)
    assert server.admin("status")["pid"] == server.process.pid


def test_the_state_directory_cannot_be_a_share(complaint, tmp_path):
    assert "is the state directory" in complaint("--state", tmp_path, tmp_path)


def test_a_newer_or_damaged_state_is_refused_untouched(server, complaint):
    def stored():
        return {file: file.read_bytes() for file in server.state.rglob("*") if file.is_file()}

    server.stop()
    path = server.state / "state.db"
    with contextlib.closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 999")
    for content, expected in (path.read_bytes(), "has format 999"), (b"junk" * 999, "not a data"):
        path.write_bytes(content)
        before = stored()
        line = complaint("--state", server.state, server.root)
        assert str(path) in line and expected in line
        assert stored() == before
