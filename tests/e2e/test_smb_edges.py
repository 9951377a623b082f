"""The SMB door's corners: the order of replies, where breaks go, refusals, and uncopied reads."""

import contextlib
import os
from pathlib import Path

import pytest

import smb2 as s
from harness import AdminError, wait_until
from native import refused

KIB, MIB = 1 << 10, 1 << 20
READ_ONLY = 1
DELETE_AS_POSIX = 3
PIPES = 32  # of 1 MiB each, for the whole server
DATA = os.urandom(3 * MIB + 12345)


@pytest.fixture
def server(smb_server):
    return smb_server


@pytest.mark.threaded
def test_pipelined_queries_list_every_name_once_and_in_order(server, smb):
    names = [f"{number:04}" for number in range(1000)]
    for name in names:
        (server.root / name).touch()

    def queries():
        folder = smb.create("", s.OPEN, s.READING)
        return [s.Op.query_directory(folder, restart=False, room=2048)] * 50

    def pages(replies):
        return [list(s.entries(reply.body)) if reply.status == "ok" else reply.status
                for reply in replies]

    in_turn = pages(map(smb.exchange, queries()))
    end = in_turn.index("NO_MORE_FILES")
    assert sorted(sum(in_turn[:end], [])) == [".", "..", *names]
    for _ in range(3):
        assert pages(map(smb.reply, smb.pipeline(*queries()))) == in_turn


def test_a_sealed_interim_reply_has_a_frame_of_its_own(server, smb, smb_connect):
    smb.create("leased", lease=s.RWH)
    sealed = smb_connect(server, protection="sealed")
    first, second = sealed.send(s.Op.create("free"), s.Op.create("leased"))
    sealed.receive()
    assert (list(sealed.replies), list(sealed.pending)) == ([first], [])
    sealed.receive()
    assert (list(sealed.replies), list(sealed.pending)) == ([first], [second])
    notice = smb.lease_break()
    smb.ack_lease(notice.key, notice.to)
    for reply in map(sealed.reply, (first, second)):
        assert (reply.status, reply.protection) == ("ok", "sealed")


def test_a_lease_break_goes_to_the_oldest_connection_of_its_own_user(server, smb, smb_connect):
    server.admin("user", action="add", name="ann", password=server.password)
    guid = os.urandom(16)
    ann, older, holder = (smb_connect(server, user, guid=guid) for user in ("ann", None, None))
    holder.create("f", lease=s.RWH)
    opening = smb.park(s.Op.create("f"))
    for client in ann, older, holder:
        client.echo()  # Its reply cannot overtake a break.
    assert [len(client.breaks) for client in (ann, older, holder)] == [0, 1, 0]
    notice = older.lease_break()
    holder.ack_lease(notice.key, notice.to)
    smb.result(opening)


def test_an_oplock_break_names_its_session(server, smb, smb_connect):
    file = smb.create("f", oplock=s.BATCH)
    assert file.oplock == s.BATCH
    smb_connect(server).park(s.Op.create("f"))
    smb.receive()
    assert [notice[8:24] for notice in smb.breaks] == [file.id]
    assert s.unpack("Q", smb.last_received, 40) == (smb.session,)


@pytest.mark.threaded
def test_two_closes_that_delete_do_not_wait_for_each_other(server, smb, smb_connect):
    other = smb_connect(server)
    first, second = (client.create("f", options=s.DELETE_ON_CLOSE, lease=s.RH)
                     for client in (smb, other))
    assert (first.lease, second.lease) == (s.RH, s.RH)
    closing = smb.park(s.Op.close(first))
    assert other.lease_break().needs_ack
    # The close is its answer. Nobody acknowledges, and the break would outlast our patience.
    other.close(second)
    smb.result(closing)
    assert os.listdir(server.root) == []


def test_a_link_replaces_only_what_is_not_read_only(server, smb):
    smb.put("source", b"new")
    smb.put("target", b"old")
    source = smb.create("source")

    def set_attributes(attributes):
        target = smb.create("target", s.OPEN, s.READING | 0x100)  # and writing attributes
        smb.set(target, s.BASIC, s.pack("32xI4x", attributes))
        smb.close(target)

    set_attributes(READ_ONLY)
    with refused("ACCESS_DENIED"):
        smb.link(source, "target", replace=True)
    assert smb.get("target") == b"old"
    set_attributes(0x80)  # "normal"
    smb.link(source, "target", replace=True)
    assert (server.root / "target").samefile(server.root / "source")


def test_a_link_to_a_deleted_file_leaves_the_target(smb):
    smb.put("target", b"old")
    source = smb.create("source")
    smb.set(source, s.DISPOSITION_EX, s.pack("I", DELETE_AS_POSIX))
    with refused("FILE_DELETED"):
        smb.link(source, "target", replace=True)
    assert smb.get("target") == b"old"


def test_a_link_across_file_systems_leaves_the_target(server, smb, mount_tmpfs):
    mount_tmpfs(server.root / "mounted")
    smb.put("mounted\\target", b"old")
    with refused("NOT_SAME_DEVICE"):
        smb.link(smb.create("source"), "mounted\\target", replace=True)
    assert smb.get("mounted\\target") == b"old"


def test_the_shares_root_cannot_be_marked_for_deletion(smb):
    root = smb.create("", s.OPEN, s.DELETING)
    for number, data in (s.DISPOSITION, b"\1"), (s.DISPOSITION_EX, s.pack("I", 1)):
        with refused("ACCESS_DENIED"):
            smb.set(root, number, data)
    smb.put("f", b"")
    assert list(smb.list()) == ["f"]


def test_an_oversized_ea_list_is_refused(server, smb):
    def eas(size):
        """One name over and over, so that no limit of the file system's is met."""
        return s.chain([s.ea_list(a=bytes(KIB - 10))[4:]] * (size // KIB), 4)

    smb.get_all_credits()
    file = smb.create("f")
    for request in s.Op.set(file, s.FULL_EA, eas(129 * KIB)), s.Op.create("g", eas=eas(129 * KIB)):
        with refused("EA_TOO_LARGE"):
            smb.run(request)
    assert os.listdir(server.root) == ["f"] and "user.a" not in os.listxattr(server.root / "f")
    smb.set(file, s.FULL_EA, eas(128 * KIB))
    assert os.getxattr(server.root / "f", "user.a") == bytes(KIB - 10)


def test_a_stream_has_its_files_id_however_it_is_asked(server, smb):
    for path in "f", "f:stream":
        file = smb.create(path, ask_disk_id=True)
        inode = s.pack("Q", (server.root / "f").stat().st_ino)
        assert file.disk_id == smb.query(file, s.INTERNAL) == inode


def test_no_account_has_the_guests_name(server):
    for name in "(guest)", "(GUEST)":
        with pytest.raises(AdminError, match="cannot name an account"):
            server.admin("user", action="add", name=name, password=server.password)
    server.admin("user", action="add", name="guest", password=server.password)


@pytest.fixture
def connect_reader(server, smb_connect):
    """Gives a client whose large reads go through pipes, and its open of a file with DATA."""
    (server.root / "f").write_bytes(DATA)

    def connect():
        client = smb_connect(server, protection="plain")
        client.get_all_credits()
        return client, client.create("f", s.OPEN, s.READING)

    return connect


def assert_is_data(got, offset, size):
    is_same = got == DATA[offset:offset + size]  # pytest would take minutes to show a difference
    assert is_same, f"{len(got)} bytes, for {size} at {offset}"


def descriptors(server, *kinds):
    found = set()
    for link in Path(f"/proc/{server.process.pid}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            found.add(os.readlink(link))
    return {name for name in found if name.startswith(kinds)}


def wait_until_most_pipes_are_full(server):
    wait_until(lambda: len(descriptors(server, "pipe:")) > PIPES * 2 // 3)


def test_large_reads_give_the_exact_bytes(connect_reader):
    reader, file = connect_reader()
    for offset in 0, 1, 4095, MIB + 4097, len(DATA) - 256 * KIB, len(DATA) - 1:
        for size in 256 * KIB - 1, 256 * KIB, MIB, MIB + 1, 8 * MIB:
            assert_is_data(reader.read(file, offset, size), offset, size)
    for offset in len(DATA), len(DATA) + 1, 1 << 40:
        with refused("END_OF_FILE"):
            reader.read(file, offset, MIB)


def test_a_large_read_obeys_its_minimum_count(server, connect_reader):
    reader, file = connect_reader()
    before, left = descriptors(server, "pipe:"), 300_001
    with refused("END_OF_FILE"):
        reader.read(file, len(DATA) - left, MIB, least=left + 1)
    assert descriptors(server, "pipe:") == before
    assert_is_data(reader.read(file, len(DATA) - left, MIB, least=left), len(DATA) - left, MIB)


@pytest.mark.parametrize("length", [26, 300_001])
def test_a_large_read_of_a_stream_gives_nothing_of_its_file(connect_reader, length):
    reader, _ = connect_reader()
    reader.put("f:stream", DATA[1000:1000 + length])
    assert_is_data(reader.read(reader.create("f:stream"), 3, MIB), 1003, length - 3)


def test_a_lock_bars_a_large_read(smb, connect_reader):
    reader, file = connect_reader()
    locked = smb.create("f")
    smb.lock(locked, MIB, 1)
    for offset in 1, MIB:
        with refused("FILE_LOCK_CONFLICT"):
            reader.read(file, offset, MIB)
    for offset in 0, MIB + 1:
        assert_is_data(reader.read(file, offset, MIB), offset, MIB)


@pytest.mark.threaded
def test_more_reads_than_pipes_with_other_replies_between_them(server, connect_reader):
    reader, file = connect_reader()
    reads, echoes = {}, []
    for offset in range(0, 2 * PIPES * 30_011, 30_011):
        for size in MIB, 101:
            [number] = reader.send(s.Op.read(file, offset, size))
            reads[number] = offset, size
        echoes += reader.send(s.Op.echo())
    wait_until_most_pipes_are_full(server)
    for number, (offset, size) in reads.items():
        assert_is_data(reader.result(number), offset, size)
    assert {reader.reply(number).status for number in echoes} == {"ok"}


@pytest.mark.threaded
def test_a_client_that_never_reads_leaves_no_descriptor(server, connect_reader):
    before = descriptors(server, "pipe:", "socket:")
    for _ in range(2):  # The second finds the pipes free again.
        reader, file = connect_reader()
        reader.pipeline(*[s.Op.read(file, 0, MIB)] * 2 * PIPES)
        wait_until_most_pipes_are_full(server)
        reader.hang_up()
        wait_until(lambda: server.admin("status")["opens"] == 0)
        wait_until(lambda: descriptors(server, "pipe:", "socket:") <= before)
