"""NFS version 4's compounds, namespace and attributes, and the operations that 4.2 adds."""

import os

import pytest

import nfs4 as v
import nfs_rpc as r
from harness import need_root
from nfs4 import Op

MIB = 1 << 20


@pytest.fixture
def server(nfs_server):
    return nfs_server


def change(client, file):
    return client.getattr(file, "change").change


def test_minor_versions(server, nfs_connect):
    client = nfs_connect(server, 4, start=False)
    assert client.call(r.NFS, 4, 0) == b""
    for minor in 0, 3, 2**32 - 1:
        body = client.call(r.NFS, 4, 1, v.pack_compound(Op.putrootfh().steps, minor, "a tag"))
        assert body == v.pack("I", 10021) + v.opaque("a tag") + v.pack("I", 0)
    old = nfs_connect(server, 4, minor=1)
    file = old.create(old.root, "f")
    old.write(file, 0, b"4.1")
    assert old.read(file).data == b"4.1"
    for request in Op.seek(file, 0, v.DATA), Op.allocate(file, 0, 1), Op.get_xattr(file, "a"):
        assert old.status(request) == "OP_ILLEGAL"


def test_a_compound_stops_at_its_first_failure(server, v4):
    reply = v4.reply(v4.send(Op.mkdir(v4.root, "a"), Op.lookup(None, "x"), Op.mkdir(v4.root, "b")))
    assert (reply.status, len(reply.results)) == ("NOENT", 3) and os.listdir(server.root) == ["a"]
    steps = Op.exchange_id("tagged", b"").steps
    body = v4.call(r.NFS, 4, 1, v.pack_compound(steps, tag="é tag"))
    assert v.Reader(body).compound(steps, "é tag").status == "ok"
    assert v4.status(in_session=False) == "ok"
    for op in 0, 2, 76, v.ILLEGAL, 2**32 - 1:
        assert v4.status(v.operation(op)) == "OP_ILLEGAL"
    renew, open_attributes = v.operation(30, bytes(8)), v.operation(19, bytes(4), on=v4.root)
    assert v4.status(renew) == v4.status(open_attributes) == "NOTSUPP"


def test_the_current_and_the_saved_handle(v4):
    file = v4.put("f")
    for request in (Op.getfh(), Op.savefh(), Op.getattr(None), Op.lookup(None, "f"), Op.read(None),
                    Op.setattr(None, mode=0), Op.create(None, "f"), Op.link(None, v4.root, "g")):
        assert v4.status(request) == "NOFILEHANDLE", request
    assert v4.status(Op.restorefh()) in ("NOFILEHANDLE", "RESTOREFH")
    assert v4.run(Op.putfh(file), Op.savefh(), Op.putrootfh(), Op.restorefh(), Op.getfh()) == file
    assert r.AUTH_SYS in v4.secinfo(v4.root, "f") and r.AUTH_SYS in v4.secinfo_no_name(file)
    assert v4.status(Op.secinfo(v4.root, "missing")) == "NOENT"
    assert v4.status(Op.secinfo(v4.root, "f"), Op.getfh()) == "NOFILEHANDLE"


def test_the_pseudo_root(start_nfs, nfs_connect, tmp_path):
    client = nfs_connect(start_nfs(arguments=[f"second={tmp_path}"]), 4)
    top, second = client.run(Op.putrootfh(), Op.getfh()), client.share_root("second")
    assert client.run(v.operation(23), Op.getfh()) == top  # PUTPUBFH
    listed = {entry.name: entry.handle for entry in client.readdir(top, plus=True).entries}
    assert listed == {"share": client.root, "second": second}
    assert client.names(top, room=70) == ["second", "share"]
    assert client.getattr(top).type == r.DIRECTORY
    assert client.getattr(top).fsid != client.getattr(client.root).fsid
    assert client.lookupp(client.mkdir(client.root, "d")) == client.root
    assert client.lookupp(client.root) == top
    assert client.status(Op.lookupp(top)) == client.status(Op.lookup(top, "third")) == "NOENT"
    assert client.access(top, 0x1F) == r.MAY_READ | r.MAY_LOOK_UP
    for request in (Op.mkdir(top, "d"), Op.create(top, "f"), Op.remove(top, "share"),
                    Op.rename(top, "share", top, "x"), Op.setattr(top, mode=0)):
        assert client.status(request) == "ROFS", request
    file = client.put("f")
    assert client.status(Op.rename(client.root, "f", second, "f")) == "XDEV"
    assert client.status(Op.link(file, second, "f")) == "XDEV"


def test_what_is_not_a_name_or_not_a_file(v4):
    link, fifo = v4.symlink(v4.root, "link", "."), v4.mknod(v4.root, "fifo", r.FIFO)
    v4.mkdir(v4.root, "d")
    for status, request in [
        ("INVAL", Op.lookup(v4.root, "")), ("INVAL", Op.mkdir(v4.root, "")),
        ("BADNAME", Op.mkdir(v4.root, ".")), ("BADNAME", Op.create(v4.root, "..")),
        ("SYMLINK", Op.lookup(link, "d")), ("NOTDIR", Op.lookupp(fifo)),
        ("SYMLINK", Op.open(v4.root, name="link")), ("ISDIR", Op.open(v4.root, name="d")),
        ("WRONG_TYPE", Op.open(fifo)), ("NOENT", Op.open(v4.root, name="missing")),
        ("BAD_COOKIE", Op.readdir(v4.root, 1)), ("BAD_COOKIE", Op.readdir(v4.root, 2)),
    ]:
        assert v4.status(request) == status, request


def test_attributes(server, v4):
    file = v4.put("f")
    readable = [name for name in v.ATTRIBUTES if not name.endswith("_set")]
    attr = v4.getattr(file, *readable)
    assert set(vars(attr)) == set(readable) - {"mimetype"} <= set(attr.supported_attrs)
    assert (attr.fh_expire_type, attr.lease_time, attr.filehandle) == (0, 30, file)
    assert (attr.maxread, attr.maxwrite, attr.maxname) == (MIB, MIB, 255)
    assert attr.link_support and attr.symlink_support and attr.xattr_support
    assert attr.mounted_on_fileid == attr.fileid and "mode" in attr.suppattr_exclcreat
    local = os.statvfs(server.root)
    assert attr.space_total == local.f_blocks * local.f_frsize
    assert v4.setattr(file, size=1, mode=0o600) == ["size", "mode"]
    for status, request in [
        ("ok", Op.verify(file, size=1, mode=0o600)), ("NOT_SAME", Op.verify(file, size=2)),
        ("ok", Op.nverify(file, size=1, mode=0o644)), ("SAME", Op.nverify(file, size=1)),
        ("ATTRNOTSUPP", Op.verify(file, mimetype="text/plain")),
        ("ATTRNOTSUPP", Op.setattr(file, mimetype="text/plain")),
        ("INVAL", Op.setattr(file, fileid=1)), ("INVAL", Op.getattr(file, "time_modify_set")),
    ]:
        assert v4.status(request) == status, request


def test_the_birth_time_is_accepted_after_an_exclusive_create(v4):
    file = v4.create(v4.root, "f", verifier=b"verifier", mode=0o600)
    assert "mode" in file.attrset and v4.getattr(file).mode == 0o600
    assert "mode" in v4.setattr(file, mode=0o644, time_create=10**18)


def test_owners_are_decimal_ids(server, v4):
    file = v4.put("f")
    attr = v4.getattr(file)
    assert (attr.owner, attr.owner_group) == (str(os.geteuid()), str(os.getegid()))
    for owner in "someone@elsewhere.example", "12x", "-1", str(2**32):
        assert v4.status(Op.setattr(file, owner=owner)) == "BADOWNER", owner
    need_root("give a file away")
    v4.setattr(file, owner="1234", owner_group="4000000000")
    attr, local = v4.getattr(file), (server.root / "f").stat()
    assert (attr.owner, attr.owner_group) == ("1234", "4000000000")
    assert (local.st_uid, local.st_gid) == (1234, 4000000000)


def test_the_change_attribute_moves_with_every_change(server, v4):
    file = v4.put("f")
    pair = Op.write(None, 0, b"same"), Op.getattr(None, "change")
    results = v4.reply(v4.send(Op.getattr(file, "change"), *pair * 30)).results
    values = [attr.change for attr in results[1::2]]
    for request in (Op.setattr(file, mode=0o600), Op.link(file, v4.root, "g"),
                    Op.remove(v4.root, "g"), Op.set_xattr(file, "a", b""),
                    Op.deallocate(file, 0, 1), Op.setattr(file, time_modify=0)):
        values.append(v4.run(request, Op.getattr(file, "change")).change)
    (server.root / "f").write_bytes(b"mine")
    values.append(change(v4, file))
    assert len(values) == 38 and values == sorted(set(values))
    v4.read(file)
    assert change(v4, file) == values[-1]


def test_change_info_agrees_with_getattr(v4):
    root, file, folder = v4.root, v4.put("f"), v4.mkdir(v4.root, "d")
    for changed, request, pick in [
        (root, Op.create(root, "new"), lambda result: result.change),
        (root, Op.mkdir(root, "sub"), lambda result: result.change),
        (root, Op.link(file, root, "g"), lambda result: result),
        (root, Op.rename(root, "g", folder, "g"), lambda result: result[0]),
        (folder, Op.rename(root, "new", folder, "new"), lambda result: result[1]),
        (root, Op.remove(root, "sub"), lambda result: result),
        (file, Op.set_xattr(file, "a", b""), lambda result: result),
        (file, Op.remove_xattr(file, "a"), lambda result: result),
    ]:
        earlier = change(v4, changed)
        info = pick(v4.run(request))
        assert earlier == info.before != info.after == change(v4, changed), request
    assert v4.rename(root, "f", root, "f")[0].after == change(v4, root)
    info = v4.open(root, name="f").change
    assert info.before == info.after


def test_holes(server, v4):
    file = v4.create(v4.root, "f")
    v4.write(file, MIB, b"x" * MIB)
    v4.setattr(file, size=3 * MIB)
    assert v4.seek(file, 0, v.DATA) == (False, MIB) and v4.seek(file, 5, v.HOLE) == (False, 5)
    assert v4.seek(file, MIB, v.HOLE).offset == 2 * MIB
    assert v4.status(Op.seek(file, 3 * MIB + 1, v.HOLE)) == "NXIO"
    # RFC 7862 has eof for a search that finds nothing; Linux's own server says NXIO.
    reply = v4.reply(v4.send(Op.seek(file, 2 * MIB, v.DATA)))
    assert reply.status == "NXIO" or reply.results[-1].eof

    v4.deallocate(file, MIB, MIB // 2)
    v4.deallocate(file, 2 * MIB, 9 * MIB)
    assert v4.seek(file, 0, v.DATA).offset == MIB + MIB // 2
    v4.allocate(file, 2 * MIB - 1, 2 * MIB + 1)
    attr = v4.getattr(file)
    assert attr.size == 4 * MIB and attr.space_used >= 2 * MIB
    assert (server.root / "f").read_bytes() == (
        bytes(MIB + MIB // 2) + b"x" * (MIB // 2) + bytes(2 * MIB))
    assert v4.seek(v4.put("solid"), 0, v.HOLE) == (True, 4)
    reader = v4.open(file, v.READ, owner="reader")
    for request in Op.allocate(reader, 0, 1), Op.deallocate(reader, 0, 1):
        assert v4.status(request) == "OPENMODE"


def test_copy(server, v4):
    data = os.urandom(3 * MIB)
    source, target = v4.open(v4.put("source", data), v.READ), v4.create(v4.root, "target")
    copied = v4.copy(source, 1, 10, target, 2)
    assert copied.count == 10 and v4.read(target).data == bytes(2) + data[1:11]
    assert copied.verifier == v4.commit(target).verifier
    done = 0
    while done < len(data):  # a count of 0 is all the rest, and a copy may be short
        count = v4.copy(source, done, 0, target, done).count
        assert count > 0
        done += count
    assert (server.root / "target").read_bytes() == data
    for statuses, request in [
        ("OPENMODE", Op.copy(target, 0, 1, source, 0)),
        ("INVAL", Op.copy(source, len(data) + 1, 1, target, 0)),
        ("INVAL", Op.copy(source, len(data) - 1, 2, target, 0)),
        ("INVAL", Op.copy(target, 0, 10, target, 5)),
        ("WRONG_TYPE ISDIR", Op.copy(v4.root, 0, 1, target, 0)),
    ]:
        assert v4.status(request) in statuses.split(), request


def test_extended_attributes(server, v4):
    file = v4.put("f")
    assert v4.list_xattrs(file)[1:] == ([], True)
    v4.set_xattr(file, "a", b"\0one", v.XATTR_NEW)
    assert os.getxattr(server.root / "f", "user.a") == v4.get_xattr(file, "a") == b"\0one"
    v4.set_xattr(file, "a", b"", v.XATTR_EXISTING)
    assert v4.get_xattr(file, "a") == b""
    for status, request in [
        ("EXIST", Op.set_xattr(file, "a", b"", v.XATTR_NEW)),
        ("NOXATTR", Op.set_xattr(file, "b", b"", v.XATTR_EXISTING)),
        ("NOXATTR", Op.get_xattr(file, "b")), ("NOXATTR", Op.remove_xattr(file, "b")),
        ("XATTR2BIG", Op.set_xattr(file, "b", bytes(70000))),
        ("TOOSMALL", Op.list_xattrs(file, room=8)),
    ]:
        assert v4.status(request) == status, request.steps[-1].encoded[:16]
    v4.remove_xattr(file, "a")

    names = [f"name{number:02}" for number in range(20)]
    for name in *names, "tenure.own":
        os.setxattr(server.root / "f", "user." + name, b"")
    keys, seen = v.Keys(0, [], False), []
    while not keys.eof:
        keys = v4.list_xattrs(file, keys.cookie, 64)
        assert 0 < len(keys.names) <= 4
        seen += keys.names
    assert sorted(seen) == names
    for request in (Op.get_xattr(file, "tenure.own"), Op.set_xattr(file, "tenure.own", b"x"),
                    Op.remove_xattr(file, "tenure.own")):
        assert v4.status(request) in ("ACCESS", "PERM", "NOXATTR")
    assert os.getxattr(server.root / "f", "user.tenure.own") == b""
    reads, writes, lists = 0x40, 0x80, 0x100
    assert v4.access(file, reads | writes | lists) == reads | writes | lists
