"""SMB clients beside native ones: leases, locks and notifications, and how waits end."""

import re
import signal

import pytest

import native as n
import smb2 as s
from harness import wait_until
from native import refused
from smb_tools import smbclient

pytestmark = pytest.mark.threaded


@pytest.fixture
def server(smb_server):
    return smb_server


def test_smbclient_sees_what_a_native_client_has_not_written_yet(server, library):
    holder = library(server)
    for name in "listed", "read":
        holder.write(holder.open(name), b"held in memory", 0)
        assert (server.root / name).stat().st_size == 0
    assert "held in memory" in smbclient(server, "get read -")
    assert re.search(r"listed +\w* +14 ", smbclient(server, "ls"))


def test_a_native_write_waits_for_a_lease_holders_data(server, smb, client):
    file = smb.create("f", lease=s.RWH)
    assert file.lease == s.RWH
    writing = client.park(n.Op.write("f", 0, b"native"))
    notice = smb.lease_break()
    assert (notice.held, notice.to, notice.needs_ack) == (s.RWH, 0, True)
    smb.write(file, 0, b"cached by SMB")
    assert client.is_waiting(writing)
    smb.ack_lease(notice.key, notice.to)
    client.results(writing)
    assert smb.read(file) == b"native by SMB" and not smb.breaks


def test_a_native_write_does_not_wait_for_a_read_lease(smb, client):
    smb.create("f", lease=s.R)
    client.write("f", 0, b"x")
    notice = smb.lease_break()
    assert (notice.held, notice.to, notice.needs_ack) == (s.R, 0, False)


def test_a_native_change_breaks_a_directory_lease(smb, client):
    assert smb.create("d", options=s.DIRECTORY, lease=s.RWH).lease == s.RH
    client.mkdir("d/new")
    assert smb.lease_break().to == 0


def test_a_silent_lease_holder_is_given_up_on(start_server, smb_connect, connect):
    server = start_server("--smb-port", "0", "--set", "break-timeout=100ms")
    smb = smb_connect(server)
    smb.create("f", lease=s.RWH)
    connect(server).write("f", 0, b"x")
    with refused("UNSUCCESSFUL"):
        smb.ack_lease(smb.lease_break().key, 0)


def test_a_lock_bars_native_reads_and_writes(smb, client):
    smb.put("f", b"0123456789")
    file, handle = smb.create("f"), client.open("f")
    smb.lock(file, 2, 2)
    smb.lock(file, 6, 2, s.SHARED | s.AT_ONCE)
    for target in "f", handle:
        for step in (n.Op.read(target, 3, 1), n.Op.write(target, 0, b"abc"),
                     n.Op.write(target, 7, b"x"), n.Op.copy(target, 2, 1, target, 0),
                     n.Op.copy(target, 0, 1, target, 6)):
            with refused("locked"):
                client.run(step)
        assert client.read(target, 4, 6) == b"456789"
        client.write(target, 0, b"ab")
    smb.lock(file, 2, 2, s.UNLOCK)
    assert client.read(handle) == b"ab23456789"
    smb.close(file)
    client.write(handle, 7, b"x")


def test_a_lock_bars_reads_that_a_native_client_had_cached(server, smb, library):
    smb.put("f", b"0123456789")
    file, reader = smb.create("f"), library(server)
    cached = reader.open("f")
    assert reader.read(cached) == b"0123456789"
    smb.lock(file, 2, 2)
    for attempt in cached, reader.open("f"):
        with pytest.raises(PermissionError):
            reader.read(attempt)
        assert reader.read(attempt, 2, 0) == b"01" and reader.read(attempt, 9, 4) == b"456789"


def changes(smb, folder, count, **options):
    found = []
    while len(found) < count:
        found += smb.notify(folder, **options)
    return found


@pytest.mark.parametrize("recursive", [False, True])
def test_native_changes_are_notified(server, smb, client, recursive):
    (server.root / "d" / "sub").mkdir(parents=True)
    folder = smb.create("d", s.OPEN, s.READING)
    waiting = smb.park(s.Op.notify(folder, recursive=recursive))
    client.mkdir("elsewhere")
    client.mkdir("d/first")
    assert smb.result(waiting) == [(s.ADDED, "first")]
    # These are kept until it asks again.
    client.mkdir("d/sub/deep")
    client.close(client.open("d/f"))
    client.rename("d/f", "d/😀")
    client.remove("d/😀")
    expected = [(s.ADDED, "sub\\deep")] * recursive + [
        (s.ADDED, "f"), (s.RENAMED_FROM, "f"), (s.RENAMED_TO, "😀"), (s.REMOVED, "😀")]
    assert changes(smb, folder, len(expected), recursive=recursive) == expected


def test_a_native_write_is_notified(smb, client):
    smb.put("f", b"")
    waiting = smb.park(s.Op.notify(smb.create("", s.OPEN, s.READING), s.SIZES))
    client.write("f", 0, b"longer")
    assert smb.result(waiting) == [(s.MODIFIED, "f")]


def test_changes_that_do_not_fit_are_not_dropped_in_silence(smb, client):
    waiting = smb.park(s.Op.notify(smb.create("", s.OPEN, s.READING), room=32))
    client.mkdir("a name too long for the room")
    assert smb.reply(waiting).status == "NOTIFY_ENUM_DIR"


class Waits:
    """`leaver` waits for a create, a lock and a notification, and has things that others want."""

    def __init__(self, holder, leaver):
        self.holder, self.leaver = holder, leaver
        holder.create("leased", lease=s.RWH)
        self.locked = holder.create("locked")
        holder.lock(self.locked, 0, 1)
        locked = leaver.create("locked")
        leaver.lock(locked, 1, 1)
        leaver.create("doomed", options=s.DELETE_ON_CLOSE)
        folder = leaver.create("d", options=s.DIRECTORY)
        self.numbers = [leaver.park(request) for request in (
            s.Op.create("leased"), s.Op.lock(locked, 0, 1, s.EXCLUSIVE),
            s.Op.notify(folder))]
        self.holders_lock = holder.park(s.Op.lock(self.locked, 1, 1, s.EXCLUSIVE))

    def statuses(self):
        return [self.leaver.reply(number).status for number in self.numbers]

    def assert_nothing_is_left(self, server):
        self.holder.result(self.holders_lock)
        notice = self.holder.lease_break()
        self.holder.ack_lease(notice.key, notice.to)
        wait_until(lambda: [server.admin("status")[key] for key in ("opens", "waiting")] == [2, 0])
        wait_until(lambda: not (server.root / "doomed").exists())
        self.holder.lock(self.locked, 0, 1, s.UNLOCK)
        self.holder.lock(self.locked, 0, 1)


@pytest.fixture(params=s.PROTECTIONS)
def waits(request, server, smb, smb_connect):
    return Waits(smb, smb_connect(server, protection=request.param))


@pytest.mark.parametrize("leave, status", [("logoff", "USER_SESSION_DELETED"),
                                           ("tree_disconnect", "NETWORK_NAME_DELETED")])
def test_leaving_ends_what_waits(server, waits, leave, status):
    getattr(waits.leaver, leave)()
    assert waits.statuses() == [status, "RANGE_NOT_LOCKED", "NOTIFY_CLEANUP"]
    waits.assert_nothing_is_left(server)


def test_a_lost_connection_ends_what_waits(server, waits):
    waits.leaver.hang_up()
    waits.assert_nothing_is_left(server)


def test_a_kick_ends_what_waits(server, waits):
    address = "%s:%d" % waits.leaver.socket.getsockname()
    [found] = [client for client in server.admin("clients") if client["address"] == address]
    assert (found["door"], found["user"]) == ("smb", server.user)
    server.admin("kick", id=found["id"])
    waits.leaver.wait_for_end()
    waits.assert_nothing_is_left(server)


def test_cancelling_ends_what_waits(waits):
    for number in waits.numbers:
        waits.leaver.cancel(number)
    assert waits.statuses() == ["CANCELLED"] * 3


def test_the_holders_end_lets_the_others_go_on(waits):
    waits.holder.hang_up()
    assert [waits.leaver.reply(number).status for number in waits.numbers[:2]] == ["ok", "ok"]


@pytest.mark.parametrize("leave", ["logoff", "tree_disconnect", "hang_up"])
def test_leaving_races_with_the_end_of_the_waits(server, smb_connect, leave):
    for _ in range(10):
        waits = Waits(smb_connect(server), smb_connect(server))
        notice = waits.holder.lease_break()
        waits.holder.send(s.Op.ack_lease(notice.key, notice.to), s.Op.close(waits.locked),
                          s.Op.create("d\\f", options=s.DELETE_ON_CLOSE))
        getattr(waits.leaver, leave)()
        if leave != "hang_up":
            waits.statuses()
        waits.leaver.hang_up()
        waits.holder.hang_up()
        wait_until(lambda: not any(server.admin("status")[key] for key in ("clients", "opens")))


def test_stopping_lets_a_lease_holder_save(server, smb):
    file = smb.create("f", lease=s.RWH)
    smb.park(s.Op.notify(smb.create("", s.OPEN, s.READING)))
    server.process.send_signal(signal.SIGTERM)
    notice = smb.lease_break()
    smb.write(file, 0, b"saved")
    smb.send(s.Op.ack_lease(notice.key, notice.to))
    smb.wait_for_end()
    server.wait()
    assert (server.root / "f").read_bytes() == b"saved"


def test_stopping_does_not_wait_for_ever_for_silent_clients(start_server, smb_connect):
    server = start_server("--smb-port", "0", "--set", "break-timeout=2s")
    Waits(smb_connect(server), smb_connect(server))
    with s.Connection(server) as stranger:
        stranger.agree_on_dialect().begin_login(server.user, server.password)
        server.stop()
    assert not (server.root / "doomed").exists()
