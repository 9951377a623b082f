"""Local programs' opens, and the kernel leases that hold them back."""

import errno
import os
import resource
import signal
import subprocess
from pathlib import Path

import pytest

import native as n
import smb2
from harness import need_root, run, wait_until
from mounts import failing, opened, system_call
from native import Op

pytestmark = pytest.mark.threaded

NOBODY = 65534
R, RH, RWH = n.LEVEL2, n.READ_HANDLE, n.BATCH


@pytest.fixture
def path(server):
    (server.root / "f").write_bytes(b"old")
    return server.root / "f"


def lease_on(path):
    """READ, WRITE or None, as the kernel has it."""
    inode = f":{path.stat().st_ino} "
    kinds = [line.split()[3] for line in Path("/proc/locks").read_text().splitlines()
             if inode in line and line.split()[1] == "LEASE"]
    return kinds[0] if kinds else None


def lasting(client, name="f", access=n.READ | n.WRITE, rights=RWH):
    return client.open(name, access, rights=rights, flags=n.LASTING)


def test_a_local_open_waits_for_the_write_back(server, path, agent, client):
    held = client.open("f", rights=RWH)
    reader = agent().begin(Path.read_bytes, path)
    notice = client.notice()
    assert (notice.held, notice.to) == (RWH, n.NONE)
    client.mkdir("served meanwhile")
    client.write(held, 0, b"new", write_back=held.sequence)
    assert reader.is_busy()
    client.ack(notice)
    assert reader.result() == b"new"


def test_readers_do_not_disturb_readers(path, agent, client):
    assert client.open("f", n.READ, rights=RWH).rights == RWH and lease_on(path) == "READ"
    with opened(path, os.O_RDONLY | os.O_NONBLOCK) as file:
        assert os.read(file, 9) == b"old" and client.is_quiet()
    writer = agent().begin(os.truncate, path, 1)
    notice = client.notice()
    assert path.stat().st_size == 3
    client.ack(notice)
    writer.result()
    assert client.read("f") == b"o"


def test_the_lease_follows_the_opens(path, client):
    reading = lasting(client, access=n.READ, rights=RH)
    assert lease_on(path) == "READ"
    writing = lasting(client)
    assert writing.rights == RWH and lease_on(path) == "WRITE"
    client.run(Op.write(writing, 0, b"new"), Op.close(writing))
    assert lease_on(path) == "READ"
    client.close(reading)
    held = client.acquire("f", n.NONE)
    assert held.rights == RH and lease_on(path) == "READ" and client.is_quiet()
    client.release(held.attr.id, held.sequence)
    wait_until(lambda: lease_on(path) is None)


def test_a_grant_for_attributes_takes_no_lease(server, path, client):
    assert client.acquire("f", R).rights == R and lease_on(path) is None
    assert server.admin("status")["descriptors"] == 0
    assert lasting(client, access=n.READ, rights=n.NONE).rights == R and lease_on(path) == "READ"


def test_an_open_that_cannot_be_backed_costs_the_grant_for_attributes(path, client):
    with opened(path):
        assert client.acquire("f", RH).rights == R
        assert lasting(client, access=n.READ, rights=n.NONE).flags & n.UNBACKED
        assert client.notice().to == n.NONE


def test_an_open_that_will_not_wait_is_refused_once(path, client):
    client.open("f", rights=RWH)
    with failing(errno.EWOULDBLOCK):
        os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    client.ack(client.notice())
    wait_until(lambda: lease_on(path) is None)
    os.close(os.open(path, os.O_RDONLY | os.O_NONBLOCK))


def test_a_client_gives_up_writing_to_a_file_that_it_has_left_idle(server, library):
    session = library(server, close_delay="50ms")
    file = session.open("f")
    session.write(file, b"held", 0)
    session.close(file)
    wait_until(lambda: lease_on(server.root / "f") == "READ")
    with opened(server.root / "f", os.O_RDONLY | os.O_NONBLOCK) as local:
        assert os.read(local, 9) == b"held"
    assert session.counter("breaks") == 0


@pytest.mark.parametrize("local, access, rights", [
    (os.O_RDONLY, n.READ, RWH), (os.O_RDONLY, n.WRITE, n.NONE), (os.O_WRONLY, n.READ, n.NONE)])
def test_what_is_granted_beside_a_local_open(server, path, client, local, access, rights):
    with opened(path, local):
        held = client.open("f", access, rights=RWH)
        row, = server.admin("opens")
        assert (held.rights, row["refused"]) == (rights, None if rights else "open-locally")
    assert client.open("f", access, rights=RWH).rights == RWH


def test_an_open_for_writing_beside_a_local_reader_recalls_the_readers(path, client, other):
    client.open("f", n.READ, rights=R)
    with opened(path, os.O_RDONLY):
        assert other.open("f", rights=R).rights == n.NONE
        assert client.notice().to == n.NONE


def test_a_silent_holder_keeps_a_local_program_out_only_for_its_lease(start_server, connect):
    server = start_server("--set", "session-lease=500ms")
    client = connect(server)
    held = client.open("f", rights=RWH)
    (server.root / "f").write_bytes(b"local")
    with n.refused("revoked"):
        client.write(held, 0, b"late", write_back=held.sequence)
    assert (server.root / "f").read_bytes() == b"local"


def test_a_silent_smb_holder_likewise(start_server, smb_connect):
    server = start_server("--smb-port", "0", "--set", "break-timeout=100ms")
    assert smb_connect(server).create("f", lease=smb2.RWH).lease == smb2.RWH
    assert (server.root / "f").read_bytes() == b""
    assert server.admin("status")["revoked"] == 1


def test_holders_are_revoked_before_the_kernel_would_let_a_program_in(start_server, connect,
                                                                      smb_connect, tmp_path):
    """The server alone is shown a short fs.lease-break-time, and all its own timeouts are long."""
    need_root("give the server a mount namespace")
    (tmp_path / "seconds").write_text("1\n")

    def shorten():
        system_call("unshare", 0x20000)  # CLONE_NEWNS
        system_call("mount", None, b"/", None, 0x44000, None)  # MS_REC | MS_PRIVATE
        system_call("mount", bytes(tmp_path / "seconds"), b"/proc/sys/fs/lease-break-time", None,
                    0x1000, None)  # MS_BIND

    server = start_server("--smb-port", "0", "--set", "session-lease=1h", "--set",
                          "break-timeout=1h", preexec_fn=shorten)
    client = connect(server)
    held = client.open("native", rights=RWH)
    smb_connect(server).create("smb", lease=smb2.RWH)
    for name in "native", "smb":
        (server.root / name).write_bytes(b"local")
    assert server.admin("status")["revoked"] == 2
    with n.refused("revoked"):
        client.write(held, 0, b"late", write_back=held.sequence)


def test_the_daemon_never_breaks_its_own_lease(nfs_server, connect, smb_connect, v3):
    client, smb = connect(nfs_server), smb_connect(nfs_server)
    held = client.open("f", rights=RWH)
    client.run(Op.commit("f"), Op.commit("f", True), Op.flush("f"), Op.open("f", n.READ))
    client.close(held)
    assert client.is_quiet()
    by_handle = v3.put("g")
    file = smb.create("g", lease=smb2.RWH)
    v3.commit(by_handle)
    stream = smb.create("g:stream")
    smb.write(stream, 0, b"text")
    smb.flush(stream)
    assert file.lease == smb2.RWH and lease_on(nfs_server.root / "g") == "WRITE"
    assert nfs_server.admin("status")["breaks"] == 0


def take_lease(path):
    signal.signal(signal.SIGIO, signal.SIG_IGN)
    file = os.open(path, os.O_RDWR)
    system_call("fcntl", file, 1024, 1)  # F_SETLEASE, F_WRLCK
    return file


def test_a_client_waits_for_a_local_programs_lease(path, agent, client, other):
    holder = agent()
    file = holder(take_lease, path)
    waiting = client.park(Op.read("f"))
    assert other.stat("f").size == 3
    holder(os.write, file, b"new")
    holder(os.close, file)
    assert client.results(waiting) == [b"new"]


def test_breaks_are_found_when_no_signal_can_be_queued(server, path, agent, client):
    resource.prlimit(server.process.pid, resource.RLIMIT_SIGPENDING, (0, 0))
    client.open("another", rights=RWH)
    held = client.open("f", rights=RWH)
    reader = agent().begin(Path.read_bytes, path)
    notice = client.notice()
    client.ack(notice)
    assert notice.file == held.attr.id and reader.result() == b"old" and client.is_quiet()


def test_the_oldest_grants_are_recalled_when_descriptors_run_short(start_server, connect):
    server = start_server("--set", "descriptors=16")
    client, held, recalled = connect(server), [], []
    for number in range(40):
        (server.root / str(number)).touch()
        held.append(client.acquire(str(number), RH))
        if number >= 12:
            recalled.append(client.notice())
            client.ack(recalled[-1])
        wait_until(lambda: server.admin("status")["leases"] <= 12)
    assert {each.rights for each in held} == {RH}
    assert [notice.file for notice in recalled] == [each.attr.id for each in held[:28]]
    assert client.is_quiet()


def test_grants_stop_short_of_the_last_descriptors(start_server, connect):
    server = start_server("--set", "descriptors=16")
    client = connect(server)
    rights = [client.open(str(number), rights=RWH).rights for number in range(30)]
    assert rights == [RWH] * 14 + [n.NONE] * 16
    assert server.admin("status")["refused_grants"] == {"no-descriptor": 16}


def test_another_users_file_is_served_uncached_and_tenurectl_says_why(start_server, connect):
    need_root("run the server as another user")
    server = start_server(owner=NOBODY)
    (server.root / "theirs").write_bytes(b"text")
    client = connect(server)
    with server.watch() as events:
        held = client.open("theirs", n.READ, rights=RWH)
        events.expect("refuse", path="theirs", cause="not-owner")
    assert (held.rights, client.read(held)) == (n.NONE, b"text")
    assert client.open("mine", rights=RWH).rights == RWH
    for command in "opens", "status":
        assert "not-owner" in run("tenurectl", "--state", server.state, command).stdout
    assert server.log().count("CAP_LEASE") == 1


def test_a_root_daemon_leases_what_its_clients_account_does_not_own(start_server, connect, agent):
    need_root("act as another user")
    server = start_server("--set", "run-as=nobody")
    path = server.root / "roots"
    path.write_bytes(b"text")
    client = connect(server)
    assert client.open("roots", n.READ, rights=RWH).rights == RWH
    writer = agent().begin(Path.write_bytes, path, b"new")
    client.ack(client.notice())
    writer.result()


@pytest.mark.parametrize("mode, is_told", [("notify", True), ("None", False)])
def test_the_other_modes_hold_nobody_back(start_server, connect, mode, is_told):
    server = start_server("--set", f"local-access={mode}")
    client = connect(server)
    assert client.open("f", rights=RWH).rights == RWH
    (server.root / "f").write_bytes(b"local")
    status = server.admin("status")
    assert (status["leases"], status["watches"]) == (0, is_told)
    assert client.notice().to == n.NONE if is_told else client.is_quiet()


def test_a_mode_must_be_one_of_the_three(tmp_path):
    done = run("tenured", "--check", "--set", "local-access=yes", tmp_path, status=None)
    assert done.returncode and '"yes" is not strict, notify or none' in done.stderr


def test_nothing_is_granted_on_a_file_system_that_others_change(server, mount, start_server,
                                                                connect):
    second = start_server(f"share={mount(server)}", serve=False)
    assert connect(second).open("f", rights=RWH).rights == n.NONE
    assert second.admin("status")["refused_grants"] == {"file-system": 1}
    second.stop()


def test_a_program_that_a_client_has_written_can_be_run(server, client):
    held = lasting(client, "script")
    client.run(Op.write(held, 0, b"#!/bin/sh\necho ran\n"), Op.set_attr(held, mode=0o755),
               Op.close(held))
    assert subprocess.check_output(server.root / "script") == b"ran\n" and client.is_quiet()
