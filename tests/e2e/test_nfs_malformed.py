"""Calls that are cut short, too long or absurd get the specified error, and cost little memory."""

import os
import re
import resource
from pathlib import Path

import pytest

import nfs3
import nfs4 as v
import nfs_rpc as r
from harness import SANITIZER
from native import Disconnected, opaque, pack, record

MIB = 1 << 20
HUGE = b"\xff\xff\xff\xff", b"\x7f\xff\xff\xff", b"\x40\0\0\1"


def peak_memory(server):
    status = Path(f"/proc/{server.process.pid}/status").read_text()
    return int(re.search(r"VmHWM:\s*(\d+) kB", status)[1]) * 1024


@pytest.fixture
def server(nfs_server):
    """One whose memory must stay small, and which cannot fill the disk."""
    resource.prlimit(nfs_server.process.pid, resource.RLIMIT_FSIZE, (16 * MIB, 16 * MIB))
    before = peak_memory(nfs_server)
    yield nfs_server
    assert SANITIZER or peak_memory(nfs_server) - before < 100 * MIB


def requests_of_both(nfs):
    op, root, file = nfs.Op, nfs.root, nfs.put("f")
    return [
        op.getattr(file), op.lookup(root, "f"), op.access(file), op.readlink(file), op.read(file),
        op.setattr(file, mode=0o600, uid=os.geteuid(), size=1, time_access=r.NOW, time_modify=5),
        op.write(file, 0, b"new"), op.commit(file), op.create(root, "new"),
        op.create(root, "excl", verifier=b"verifier"), op.mkdir(root, "dir"),
        op.symlink(root, "link", "f"), op.mknod(root, "fifo", r.FIFO),
        op.mknod(root, "device", r.BLOCK_DEVICE), op.link(file, root, "g"), op.readdir(root),
        op.readdir(root, plus=True), op.rename(root, "g", root, "h"), op.rmdir(root, "dir"),
        op.remove(root, "h"),
    ]


def requests_of_v3(v3):
    op = nfs3.Op
    return [*requests_of_both(v3), op.setattr(v3.root, 5), op.fsstat(v3.root), op.fsinfo(v3.root),
            op.pathconf(v3.root), op.mnt("/share"), op.umnt("/share")]


def compounds_of_v4(v4):
    """Lists of steps, of which the last is the one to spoil."""
    op, requests = v.Op, requests_of_both(v4)
    file = v4.open(v4.put("open"), delegate=True)
    locked = v4.lock(file, 0, 1)
    requests += [
        op.putfh(file), op.open(file, owner="second"), op.reclaim(file, delegation=v.READ),
        op.open(v4.root, name="open", under=file.delegation, owner="third"),
        op.lock(file, 5, 1, owner="second"), op.lock(locked, 9, 1), op.test_lock(file),
        op.unlock(locked), op.seek(file, 0, v.DATA), op.deallocate(file, 0, 1),
        op.allocate(file, 0, 1), op.copy(file, 0, 1, v4.find("f"), 0),
        op.set_xattr(file, "a", b"b"), op.get_xattr(file, "a"), op.list_xattrs(file),
        op.remove_xattr(file, "a"), op.verify(file, size=4), op.nverify(file, owner="1"),
        op.secinfo(v4.root, "f"), op.secinfo_no_name(file), op.test_stateid(file, locked),
        op.free_stateid(locked), op.downgrade(file, v.READ), op.close(file),
        op.delegreturn(file.delegation), op.reclaim_complete(), op.exchange_id("other", b""),
        op.create_session(1, 1), op.destroy_session(bytes(16)), op.destroy_clientid(1),
    ]
    getfh = op.getfh().steps
    return [each.steps[:-1] if each.steps[-1:] == getfh else each.steps for each in requests]


def spoiled(v4, steps, spoil):
    """Yields the status for each of the versions that `spoil` makes of the last step."""
    last = pack("I", steps[-1].op) + steps[-1].encoded
    for version in spoil(last):
        first = v.Op.sequence(v4.session.id, v4.sequences[0] + 1).steps
        body = v.pack_compound(first + steps[:-1], count=1 + len(steps)) + version
        reply = v.Reader(v4.call(r.NFS, 4, 1, body))
        status, _, count = reply.status(), reply.text(), reply.number()
        v4.sequences[0] += count > 0 and reply.take("2I") == (v.SEQUENCE, 0)
        yield status


def cuts(data):
    return [data[:size] for size in range(len(data))]


def exaggerations(data):
    return [data[:at] + word + data[at + 4:] for at in range(0, len(data), 4) for word in HUGE]


def test_rpc_errors(server, v3):
    for expected, arguments, header in [
        (("PROG_UNAVAIL", b""), (100021, 4, 0), {}),
        (("PROG_MISMATCH", pack("2I", 3, 4)), (r.NFS, 2, 0), {}),
        (("PROG_MISMATCH", pack("2I", 3, 4)), (r.NFS, 5, 0), {}),
        (("PROG_MISMATCH", pack("2I", 3, 3)), (r.MOUNT, 4, 0), {}),
        (("PROC_UNAVAIL", b""), (r.NFS, 3, 22), {}),
        (("PROC_UNAVAIL", b""), (r.NFS, 4, 2), {}),
        (("PROC_UNAVAIL", b""), (r.MOUNT, 3, 2**32 - 1), {}),
        (("RPC_MISMATCH", pack("2I", 2, 2)), (r.NFS, 3, 0), {"rpc_version": 3}),
    ]:
        assert v3.outcome(v3.start_call(*arguments, **header)) == expected, arguments


def test_bad_credentials(server, v3):
    request = nfs3.Op.getattr(v3.root)
    bodies = [*cuts(r.auth_sys(1, 1, [2, 3])), r.auth_sys(1, 1, range(17)),
              r.auth_sys(1, 1, machine="m" * 256), r.auth_sys(1, 1)[:-4] + HUGE[0]]
    for body in bodies:
        v3.credential = pack("I", r.AUTH_SYS) + opaque(body)
        assert v3.status(request) == "AUTH_BADCRED", body
    for flavor in 3, 6, 2**32 - 1:
        v3.credential = pack("2I", flavor, 0)
        assert v3.status(request) in ("AUTH_BADCRED", "AUTH_REJECTEDCRED", "AUTH_TOOWEAK")


def test_an_id_of_minus_one_is_not_the_servers_own(server, nfs_connect):
    server.root.chmod(0o777)
    client = nfs_connect(server, 3)
    root, client.credential = client.root, r.user(2**32 - 1)
    if client.status(nfs3.Op.mkdir(root, "d")) == "ok":
        assert 0 not in ((server.root / "d").stat().st_uid, (server.root / "d").stat().st_gid)
    assert nfs_connect(server, 3).mkdir(root, "e").attr.uid == os.geteuid()


def test_records(server, v3):
    call = r.pack_call(1, r.NFS, 3, 1, opaque(v3.root))
    v3.send_bytes(b"".join(pack("I", 1) + bytes([byte]) for byte in call) + record(b""))
    assert v3.answer(1).startswith(pack("2I", 0, r.DIRECTORY))
    for stream in (pack("I", 2**32 - 1), pack("I", 2**31 - 1), record(bytes(2 * MIB)),
                   (pack("I", 65536) + bytes(65536)) * 40):
        with r.Connection(server) as connection, pytest.raises(Disconnected):
            connection.send_bytes(stream)
            connection.receive()

    # A header that is cut short may be refused, ignored or hung up on.
    for header in cuts(r.pack_call(1, r.NFS, 3, 0)):
        with r.Connection(server) as connection:
            try:
                connection.send_bytes(record(header))
                connection.null()
            except Disconnected:
                continue
            assert 1 not in connection.answers or connection.outcome(1)[0] != "ok"
    assert v3.null() == b""


def test_v3_requests_cut_at_every_length(server, v3):
    for request in requests_of_v3(v3):
        for cut in cuts(request.encoded):
            assert v3.status(request._replace(encoded=cut)) == "GARBAGE_ARGS", (request, len(cut))
    assert os.listdir(server.root) == ["f"] and (server.root / "f").read_bytes() == b"text"


def test_v4_requests_cut_at_every_length(server, v4):
    for steps in compounds_of_v4(v4):
        assert set(spoiled(v4, steps, cuts)) == {"BADXDR"}, steps[-1]
    for first in v.Op.sequence(v4.session.id, 1, 1), v.Op.bind_connection(v4.session.id):
        for cut in cuts(v.pack_compound(first.steps, tag="tag")):
            status, body = v4.outcome(v4.start_call(r.NFS, 4, 1, cut))
            assert v.Reader(body).status() == "BADXDR" if status == "ok" else (
                status == "GARBAGE_ARGS" and len(cut) < 16)
    assert v4.names(v4.root) == ["f", "open"] and (server.root / "f").read_bytes() == b"text"


def test_v3_requests_with_a_huge_number_anywhere(server, v3):
    seen = {v3.status(request._replace(encoded=encoded))
            for request in requests_of_v3(v3) for encoded in exaggerations(request.encoded)}
    assert {"ok", "GARBAGE_ARGS", "STALE"} <= seen and not seen & {"SERVERFAULT", "SYSTEM_ERR"}


def test_v4_requests_with_a_huge_number_anywhere(server, v4):
    allocate = v.Op.allocate(None, 0, 0).steps[0].op  # it would do as it is told
    seen = {status for steps in compounds_of_v4(v4) if steps[-1].op != allocate
            for status in spoiled(v4, steps, exaggerations)}
    assert {"ok", "BADXDR", "OP_ILLEGAL", "BAD_STATEID"} <= seen
    assert not seen & {"SERVERFAULT", "SEQ_MISORDERED"}


def test_huge_counts_are_cut_down(server, nfs):
    file = nfs.put("f", bytes(3 * MIB))
    read = nfs.read(file, 0, 2**32 - 1)
    assert 0 < len(read.data) <= MIB and not read.eof
    assert nfs.read(file, 2**64 - 1, 2**32 - 1) == (b"", True)
    assert nfs.names(nfs.root, room=2**32 - 1, plus=True) == ["f"]
    assert nfs.status(nfs.Op.setattr(file, size=2**64 - 1)) in ("FBIG", "INVAL")
    assert nfs.status(nfs.Op.write(file, 2**64 - 1, b"wraps")) in ("FBIG", "INVAL")
    assert nfs.status(nfs.Op.symlink(nfs.root, "link", "x" * 5000)) == "NAMETOOLONG"
    assert nfs.status(nfs.Op.getattr(bytes(129))) in ("GARBAGE_ARGS", "BADXDR", "BADHANDLE")
    if nfs.version == 3:
        assert nfs.status(nfs.Op.write(file, 0, b"x", count=MIB)) in ("GARBAGE_ARGS", "INVAL")
    assert (server.root / "f").read_bytes() == bytes(3 * MIB)


def test_over_long_compounds(server, v4):
    op, file = v.Op, v4.put("f", bytes(MIB))
    assert v4.status(*[op.putrootfh()] * 63) == "ok"
    for count in 64, 200000:
        assert v4.status(op.mkdir(v4.root, "d"), *[op.putrootfh()] * (count - 3)) == "TOO_MANY_OPS"
    body = v.pack_compound(op.sequence(v4.session.id, 1, 1).steps, count=2**32 - 1)
    assert v.Reader(v4.call(r.NFS, 4, 1, body)).status() in ("TOO_MANY_OPS", "BADXDR")
    reply = v4.reply(v4.send(op.putfh(file), *[op.read(None, 0, MIB)] * 62))
    assert reply.status == "REP_TOO_BIG" and len(reply.body) <= v4.session.fore.reply
    assert os.listdir(server.root) == ["f"]


@pytest.mark.threaded
def test_a_client_that_does_not_read_its_replies(server, v3, nfs_connect):
    file, other = v3.put("f", bytes(MIB)), nfs_connect(server, 3)
    sent = [v3.send(nfs3.Op.read(file, 0, MIB)) for _ in range(250)]
    for _ in range(100):
        assert other.read(file, 0, MIB).eof
    assert all(v3.result(each).eof for each in sent)


def test_clients_that_never_make_a_session_take_bounded_memory(server, v4):
    for batch in range(40):
        sent = [v4.send(v.Op.exchange_id(f"{batch} {number}".ljust(1024), b""), in_session=False)
                for number in range(200)]
        assert {v4.reply(each).status for each in sent} <= {"ok", "DELAY"}
    assert SANITIZER or server.admin("status")["heap_bytes"] < 16 * MIB
    assert v4.names(v4.root) == []
