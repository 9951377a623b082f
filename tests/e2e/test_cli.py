"""The tenure command: logging in, looking around, and what it says when something is wrong."""

import json
import os
import pty
import shutil
import socket
import stat

import pytest

from harness import run


@pytest.fixture
def tenure(server):
    return lambda *words, **options: run("tenure", "--state", server.state, *words, **options)


@pytest.fixture
def stranger(tmp_path):
    """With a state directory of its own, so that it comes in over TLS."""
    return lambda *words, **options: run("tenure", *words, "--state", tmp_path / "state", **options)


def one_line(done):
    assert done.stdout == "" and done.stderr.count("\n") == 1, done.stderr
    return done.stderr


def test_a_wrong_password(server, stranger, tmp_path):
    (tmp_path / "wrong").write_text("wrong\n")
    said = one_line(stranger("login", server.url(), "--password-file", tmp_path / "wrong",
                             "--fingerprint", server.fingerprint, status=1))
    assert f"tester at 127.0.0.1:{server.port}: wrong user name or password" in said
    assert not (tmp_path / "state" / "logins").exists()


def test_no_password_is_sent_to_an_unknown_certificate(server, stranger):
    with server.watch() as events:
        for options, shown in [([], "is not known"), (["--fingerprint", "0" * 64], "not the one")]:
            said = one_line(stranger("ls", server.url(), "--password-file", server.password_file,
                                     *options, status=1))
            assert shown in said and server.fingerprint in said
        run("tenure", "ls", "--state", server.state, server.local_url())
        assert events.receive()["address"] == "local"


def test_login_remembers_until_the_certificate_changes(server, stranger, tmp_path):
    (server.root / "doc").touch()
    stranger("login", server.url(), "--password-file", server.password_file, "--trust-first")
    assert stranger("ls", f"tenure://127.0.0.1:{server.port}/share").stdout == "doc\n"
    for name in ("logins", "known-servers"):
        assert stat.S_IMODE((tmp_path / "state" / name).stat().st_mode) == 0o600
    server.stop()
    shutil.rmtree(server.state)
    server.start("--port", server.port)
    said = one_line(stranger("ls", server.url(), "--trust-first", status=1))
    assert "certificate has changed" in said and server.fingerprint in said
    stranger("login", server.url(), "--password-file", server.password_file, "--fingerprint",
             server.fingerprint.upper())
    assert stranger("ls", server.url()).stdout == "doc\n"


def test_it_asks_at_a_terminal(server, stranger):
    keyboard, terminal = pty.openpty()
    os.write(keyboard, f"yes\n{server.password}\n".encode())
    assert server.fingerprint in stranger("login", server.url(), stdin=terminal, input=None).stderr
    os.close(keyboard)
    os.close(terminal)
    assert stranger("ls", server.url()).stdout == ""


def test_a_newer_keyring_is_refused_untouched(server, stranger, tmp_path):
    (tmp_path / "state").mkdir()
    known = tmp_path / "state" / "known-servers"
    known.write_text("format 2\n")
    said = one_line(stranger("login", server.url(), "--password-file", server.password_file,
                             "--fingerprint", server.fingerprint, status=1))
    assert "newer" in said and known.read_text() == "format 2\n"


def test_what_is_missing_is_named(server, stranger, tenure):
    trust = ["--fingerprint", server.fingerprint]
    assert "needs a password" in one_line(stranger("ls", server.url(), *trust, status=1))
    assert "has no guests" in one_line(
        stranger("ls", f"tenure://127.0.0.1:{server.port}/share", *trust, status=1))
    assert "is tenured running" in one_line(stranger("ls", server.local_url(), status=1))
    assert "share other on the local server: no such share" in one_line(
        tenure("ls", "tenure:///other", status=1))
    assert one_line(tenure("cat", server.local_url("gone"), status=1)) == (
        "tenure: share/gone: no such file or directory\n")


def test_a_port_where_nobody_answers(stranger):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        url = "tenure://127.0.0.1:%d/share" % silent.getsockname()[1]
        assert "Connection refused" in one_line(stranger("ls", url, status=1))
        silent.listen()
        assert "no answer in time" in one_line(
            stranger("ls", url, "--set", "connect-timeout=50ms", status=1))


@pytest.mark.parametrize("words, complaint", [
    ([], "name a command"),
    (["lss", "x"], "the nearest is ls"),
    (["get", "tenure:///share"], "usage: tenure get"),
    (["df", "-r", "tenure:///share"], "usage: tenure df"),
    (["ls", "/tmp"], "not an address"),
    (["ls", "tenure://127.0.0.1:99999/share"], "the port"),
    (["ls", "tenure://me:secret@127.0.0.1/share"], "--password-file"),
    (["ls", "tenure:///share/a%00b"], "zero byte"),
    (["cat", "tenure:///"], "names no share"),
    (["put", "tenure:///share/a", "b"], "where a local path belongs"),
    (["ls", "--set", "cach-size=1M", "tenure:///share"], "the nearest is cache-size"),
    (["ls", "--fingerprint", "abc", "tenure:///share"], "64 hexadecimal digits"),
    (["--frob"], "--frob"),
])
def test_wrong_usage(stranger, words, complaint):
    said = one_line(stranger(*words, status=2))
    assert complaint in said and "secret" not in said


def test_ls(server, tenure):
    for name in ("b.txt", "a.txt", ".hidden", "c.log"):
        (server.root / name).write_text(name)
    (server.root / "b.txt").chmod(0o640)
    (server.root / "soft").symlink_to("nowhere")
    assert tenure("ls", server.local_url()).stdout == ".hidden\na.txt\nb.txt\nc.log\nsoft\n"
    assert tenure("ls", "tenure:///share/*.txt").stdout == "a.txt\nb.txt\n"
    assert tenure("ls", "-l", server.local_url("b.txt")).stdout.split()[:2] == ["-rw-r-----", "5"]
    assert tenure("ls", "-l", server.local_url("soft")).stdout.endswith("soft -> nowhere\n")
    assert json.loads(tenure("ls", "tenure:///", "--json").stdout) == [
        {"name": "share", "writable": True}]
    tenure("ls", "tenure:///share/*.none", status=1)


def test_a_long_listing_has_every_name_once(server, tenure):
    names = [f"{number:05}" + "x" * 100 for number in range(3000)]
    for name in names:
        (server.root / name).touch()
    assert tenure("ls", server.local_url()).stdout.split() == names


def test_names_stay_text(server, tenure):
    (server.root / "red\x1b[31m\n\"").touch()
    open(os.fsencode(server.root) + b"/\xff", "w").close()
    assert tenure("ls", server.local_url()).stdout.lower() == 'red\\x1b[31m\\x0a"\n\\xff\n'
    listed = json.loads(tenure("ls", "--json", server.local_url()).stdout)
    assert listed[0]["name"] == "red\x1b[31m\n\""


def test_stat_and_df(server, tenure):
    (server.root / "doc").write_text("12345")
    (server.root / "doc").chmod(0o604)
    os.utime(server.root / "doc", ns=(0, 1_000_000_000_123_456_789))
    found = json.loads(tenure("stat", "--json", server.local_url("doc")).stdout)
    assert {"name": "doc", "type": "file", "size": 5, "mode": "0604",
            "modified": "2001-09-09T01:46:40.123456789Z"}.items() <= found.items()
    assert " size: 5 " in " ".join(tenure("stat", server.local_url("doc")).stdout.split())
    volume = os.statvfs(server.root)
    space = json.loads(tenure("df", "--json", server.local_url()).stdout)
    assert space["total_bytes"] == volume.f_blocks * volume.f_frsize
    assert tenure("df", server.local_url()).stdout.startswith("SHARE")


def test_mkdir_and_rm(server, tenure):
    url = server.local_url
    tenure("mkdir", url("a/b/c"), status=1)
    tenure("mkdir", "-p", url("a/b/c"), url("a/b"), url("kept"), umask=0o027)
    assert stat.S_IMODE((server.root / "a/b/c").stat().st_mode) == 0o750
    assert "already exists" in tenure("mkdir", url("a"), status=1).stderr
    (server.root / "kept" / "doc").touch()
    (server.root / "a/b/soft").symlink_to("../../kept")
    assert "not empty" in tenure("rm", url("a"), status=1).stderr
    for top in ("", ".", "a/.."):
        tenure("rm", "-r", url(top), status=1)
    tenure("rm", url("a/b/c"))
    tenure("rm", "-r", url("a"))
    assert [path.name for path in sorted(server.root.rglob("*"))] == ["kept", "doc"]


def test_a_space_after_the_password_is_pointed_out(server):
    server.password_file.write_text(server.password + " \n")
    said = run("tenure", "--state", server.state, "--password-file", server.password_file,
               "--fingerprint", server.fingerprint, "ls", server.url(), status=1).stderr
    assert "wrong user name or password; the password given begins or ends with a space" in said


def test_a_scenario_without_steps_does_not_pass(server):
    said = run("tenure", "--state", server.state, "script", server.local_url(), "-",
               input="# only a comment\n", status=1).stderr
    assert "standard input: the scenario has no steps" in said
