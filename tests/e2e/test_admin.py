"""The admin socket, and tenurectl."""

import json
import os
import socket
import subprocess
import time

import pytest

import native as n
from harness import PATIENCE, AdminConnection, AdminError, program, run, wait_until
from native import Op, refused

HOSTILE = os.fsdecode(b'\x1b[2J\n"x" %s%n\xc2\x9b\xff')


@pytest.fixture
def ctl(server):
    return lambda *words, **options: run("tenurectl", "--state", server.state, *words, **options)


def table(done):
    head, *rows = (line.split() for line in done.stdout.splitlines())
    return [dict(zip(head, row)) for row in rows]


def assert_plain_lines(text, count):
    assert text.count("\n") == count and text.replace("\n", "").isprintable(), text


def test_status_clients_and_opens(server, client, other, ctl):
    client.mkdir("d")
    held = client.open("d/f", share=n.READ, rights=n.BATCH)
    status = json.loads(ctl("status", "--json").stdout)
    assert (status["pid"], status["shares"]) == (server.process.pid, ["share"])
    assert [status[key] for key in ("clients", "opens", "grants", "requests")] == [2, 1, 1, 2]
    assert ["port:", str(server.port)] in map(str.split, ctl("status").stdout.splitlines())

    first, second = table(ctl("clients"))
    assert (first["USER"], first["OPENS"], second["ADDRESS"]) == ("tester", "1", "local")
    assert table(ctl("opens")) == [{
        "ID": str(held.handle), "CLIENT": str(client.session.id), "USER": "tester", "ACCESS": "rw",
        "SHARING": "r", "OPLOCK": "batch", "BREAKING_TO": "-", "SHARE": "share", "PATH": "d/f",
        "REFUSED": "-", "NAME": "-", "SEMAPHORE": "-"}]
    other.park(Op.rename("d", "e"))
    assert table(ctl("opens"))[0]["BREAKING_TO"] == "none"
    client.ack(client.notice())
    wait_until(lambda: server.admin("opens")[0]["path"] == "e/f")


def test_break(client, ctl):
    client.open("f", rights=n.BATCH)
    for options, to in (["--to", "level2"], n.LEVEL2), ([], n.NONE):
        assert json.loads(ctl("--json", "break", "share/f", *options).stdout) == {"broken": 1}
        notice = client.notice()
        assert notice.to == to
        client.ack(notice)
    assert json.loads(ctl("--json", "break", "share/f").stdout) == {"broken": 0}
    assert "share/g: no such file" in ctl("break", "share/g", status=1).stderr
    assert "no such share" in ctl("break", "other/f", status=1).stderr
    assert "leads out" in ctl("break", "share/../password", status=1).stderr


def test_close(server, client, ctl):
    doomed = client.open("doomed", n.ALL, flags=n.DELETE_ON_CLOSE)
    ctl("close", doomed.handle)
    assert os.listdir(server.root) == []
    assert "no open" in ctl("close", doomed.handle, status=1).stderr

    held = client.open("f", rights=n.BATCH)
    with AdminConnection(server.state) as admin:
        admin.send("close", id=held.handle)
        notice = client.notice()
        client.run(Op.write(held, 0, b"saved", write_back=held.sequence), Op.ack(notice))
        assert admin.result() == {"closed": held.handle}
    with refused("bad-handle"):
        client.read(held)
    assert client.read("f") == b"saved"


def test_kick(server, client, other, ctl):
    ctl("kick", other.session.id)
    other.wait_for_end()
    assert other.said_goodbye
    assert "no client 99" in ctl("kick", 99, status=1).stderr

    held = client.open("f", rights=n.BATCH)
    ctl("kick", client.session.id)
    while not client.said_goodbye:
        client.receive()
    assert client.renew()[0] == "overdue"
    client.write(held, 0, b"saved", write_back=held.sequence)
    with refused("access-denied"):
        client.open("another")


def test_users(server, connect, ctl, tmp_path):
    made = json.loads(ctl("--json", "user", "add", "ann").stdout)["password"]
    connect(server, "ann", made)
    assert "already exists" in ctl("user", "add", "ANN", status=1).stderr
    (tmp_path / "new").write_bytes("\ufeffsé cret\r\n".encode())
    ctl("user", "passwd", "ann", "--password-file", tmp_path / "new")
    server.stop()
    server.start()
    assert table(ctl("user", "list")) == [
        {"NAME": "ann", "STORED": "yes"}, {"NAME": "tester", "STORED": "no"}]
    assert b" cret" not in (server.state / "state.db").read_bytes()
    with refused("login-failed"):
        connect(server, "ann", made)
    session = connect(server, "ann", "sé cret")
    ctl("user", "remove", "ann")
    session.wait_for_end()
    with refused("login-failed"):
        connect(server, "ann", "sé cret")
    assert "no account ann" in ctl("user", "remove", "ann", status=1).stderr
    assert "--user" in ctl("user", "passwd", "tester", status=1).stderr


def test_events(server, connect):
    with server.watch() as events:
        holder, other = connect(server), connect(server)
        holder.open("f", rights=n.BATCH)
        waiting = other.park(Op.read("f"))
        holder.ack(holder.notice())
        other.results(waiting)
        holder.log_off()
        seen = [events.receive() for _ in range(7)]
    assert [event["event"] for event in seen] == "login login open break ack close logout".split()
    assert [seen[3][key] for key in ("client", "path", "from", "to", "cause")] == [
        holder.session.id, "f", "batch", "level2", "read"]


def test_locks_waiters_and_semaphores_are_listed(server, client, other, ctl):
    file, name, pool = client.open("f"), client.open_name("job"), client.open_name("pool", 3)
    client.run(Op.lock(file, n.SHARED, 5, pid=42), Op.lock(name, n.EXCLUSIVE, rules=n.WHOLE_FILE),
               Op.lock(file, n.EXCLUSIVE, 2**64 - 1, 1, rules=n.WINDOWS),
               Op.lock(pool, n.SHARED, rules=n.UNIT))
    other.park(Op.lock(other.open("f"), n.EXCLUSIVE, 0, 9, wait_ms=n.FOREVER))
    first, second = client.session.id, other.session.id
    assert sorted(" ".join(value for column, value in row.items() if column != "USER")
                  for row in table(ctl("locks"))) == [
        "- - open - - - share - - pool 2 3",
        f"{first} - held unit shared - share - - pool - -",
        f"{first} - held whole-file exclusive - share - job - - -",
        f"{first} - held windows exclusive {2**64 - 1}+1 share f - - - -",
        f"{first} 42 held posix shared 5+ share f - - - -",
        f"{second} - waiting posix exclusive 0+9 share f - - - -"]
    assert {"client": first, "user": "tester", "share": "share", "path": "f", "name": None,
            "semaphore": None, "state": "held", "rules": "posix", "kind": "shared", "range": "5+",
            "pid": 42} in json.loads(ctl("locks", "--json").stdout)
    assert {(row["path"], row["name"], row["semaphore"]) for row in server.admin("opens")} == {
        ("f", None, None), (None, "job", None), (None, None, "pool")}


@pytest.mark.parametrize("form", [[], ["--json"]], ids=["text", "json"])
def test_hostile_names_of_locks_stay_text(client, ctl, form):
    client.lock(client.open_name(HOSTILE), n.SHARED, rules=n.WHOLE_FILE)
    client.open_name(HOSTILE, 1)
    for command in "locks", "opens":
        assert_plain_lines(ctl(command, *form).stdout, 1 if form else 3)


@pytest.mark.parametrize("form", [[], ["--json"]], ids=["text", "json"])
def test_hostile_names_stay_text(server, connect, ctl, form):
    server.stop()
    client = connect(server.start("--verbose"))
    watch = subprocess.Popen([program("tenurectl"), "--state", server.state, "watch", *form],
                             stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    with watch:
        try:
            assert "watching" in watch.stderr.readline()
            client.open(HOSTILE)
            with refused("login-failed"):
                connect(server, HOSTILE)
            assert_plain_lines(ctl("opens", *form).stdout, 1 if form else 2)
            assert_plain_lines(ctl("user", "add", HOSTILE[:-1], status=1).stderr, 1)
            assert_plain_lines(ctl("break", "share/" + HOSTILE[:-1], status=1).stderr, 1)
            lines = watch.stdout.readline(), watch.stdout.readline()
            assert_plain_lines("".join(lines), 2)
            assert all("%s%n" in (str(json.loads(line)) if form else line) for line in lines)
        finally:
            server.stop()
        assert watch.wait(PATIENCE) == 0
    refusal, = (line for line in server.log().splitlines() if "[2J" in line)
    assert refusal.isprintable() and "%s%n" in refusal


def test_wrong_usage(ctl, tmp_path):
    for words in [], ["kick"], ["status", "x"], ["user"], ["break", "a", "--to", "x"], ["--what"]:
        assert_plain_lines(ctl(*words, status=2).stderr, 1)
    assert "nearest is status" in ctl("stauts", status=2).stderr
    assert "is tenured running" in ctl("status", "--state", tmp_path, status=1).stderr
    assert ctl("--help").stdout.startswith("Usage") and "tenurectl" in ctl("--version").stdout


def test_bad_lines_get_errors_in_order(server):
    lines = [b"not json", b"[]", b"{}", b'{"command": 1}', b'{"command": "\\u0000"}', b"\xff\0",
             b'{"command": "break"}', b'{"command": "close", "id": -1}', b'{"command": "user"}',
             b'{"command": "user", "action": "add", "name": "a", "password": 1}', b"[" * 9000]
    with AdminConnection(server.state) as admin:
        admin.socket.sendall(b"\r\n\n".join([*lines, b'{"command": "opens"}']))
        admin.socket.shutdown(socket.SHUT_WR)
        assert [json.loads(line)["ok"] for line in admin.lines] == [False] * len(lines) + [True]
    with AdminConnection(server.state) as admin:
        admin.socket.sendall(b"x" * 70_000)
        with pytest.raises(AdminError, match="too long"):
            admin.result()
    with pytest.raises(AdminError, match="nearest is opens"):
        server.admin("open")


def test_commands_queued_behind_a_waiting_one_cost_nothing(server, client):
    def main_thread_ms():
        with open(f"/proc/{server.process.pid}/task/{server.process.pid}/stat") as file:
            return sum(map(int, file.read().split()[13:15])) * 1000 / os.sysconf("SC_CLK_TCK")

    held = client.open("f", rights=n.BATCH)
    with AdminConnection(server.state) as admin:
        admin.send("close", id=held.handle)
        notice = client.notice()
        admin.socket.sendall((b'{"command": "opens"}' + b" " * 979 + b"\n") * 100)
        before = main_thread_ms()
        time.sleep(0.3)  # the span that is measured
        assert main_thread_ms() - before < 50
        client.ack(notice)
        assert [admin.result() for _ in range(101)] == [{"closed": held.handle}] + [[]] * 100


def test_a_watcher_that_does_not_read_is_told_what_it_missed(server, other):
    name = "x" * 255
    with server.watch() as events:
        for _ in range(150):
            other.run(*[Op.open(name), Op.close(n.JUST_OPENED)] * 16)
        while events.receive()["event"] != "missed":
            other.close(other.open("f"))
