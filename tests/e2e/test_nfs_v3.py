"""What only NFS version 3 has: MOUNT, attributes around each change, and a cache of replies."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest

import native as n
import nfs_rpc as r
from harness import wait_until
from native import refused
from nfs3 import Op


@pytest.fixture
def server(nfs_server):
    return nfs_server


def before(attr):
    return attr.size, attr.time_modify, attr.time_metadata


def test_mounting(server, v3):
    (server.root / "sub" / "dir").mkdir(parents=True)
    v3.put("f")
    assert v3.call(r.MOUNT, 3, 0) == v3.null() == b""
    assert list(v3.export()) == ["/share"]
    mounted = v3.mnt("/share")
    assert r.AUTH_SYS in mounted.flavors and len(mounted.handle) <= 64
    assert v3.getattr(mounted).fileid == server.root.stat().st_ino
    assert v3.mnt("/share/").handle == mounted.handle
    assert v3.mnt("/share/sub/dir").handle == v3.find("sub/dir")
    for path, status in ("/other", "NOENT"), ("/share/other", "NOENT"), ("/share/f", "NOTDIR"):
        assert v3.status(Op.mnt(path)) == status

    # The list of mounts is advisory, and unmounting takes nothing away.
    assert all(path.startswith("/share") for _, path in v3.dump())
    v3.umnt("/share")
    assert "/share" not in [path for _, path in v3.dump()]
    v3.umntall()
    assert v3.dump() == [] and v3.names(mounted) == ["f", "sub"]
    assert [client["door"] for client in server.admin("clients")] == ["nfs3"]


def test_the_file_system_is_described(server, v3):
    space, local = v3.fsstat(v3.root), os.statvfs(server.root)
    assert space.bytes == local.f_blocks * local.f_frsize
    assert space.available_bytes <= space.free_bytes <= space.bytes
    assert space.available_files <= space.free_files <= space.files
    info = v3.fsinfo(v3.root)
    assert info.read_max == info.write_max == r.MAX_DATA and info.size_max > 2**32
    assert 0 < info.read_best <= info.read_max and 0 < info.write_best <= info.write_max
    links, symlinks, homogeneous, can_set_time = 1, 2, 8, 16
    assert info.properties == links | symlinks | homogeneous | can_set_time
    limits = v3.pathconf(v3.root)
    assert limits.links > 1 and limits[1:] == (255, True, True, False, True)


def test_lookup(server, v3):
    folder = v3.mkdir(v3.root, "d")
    inner = v3.mkdir(folder, "inner")
    found = v3.lookup(folder, "inner")
    assert found[:2] == (inner.handle, v3.getattr(inner))
    assert (found.attr.uid, found.attr.gid) == (os.geteuid(), os.getegid())
    assert v3.lookup(inner, ".").handle == inner.handle
    assert v3.lookup(inner, "..").handle == folder.handle
    assert v3.lookup(folder, "..").handle == v3.lookup(v3.root, "..").handle == v3.root


def test_remove_and_rmdir_keep_to_their_kinds(v3):
    v3.put("f")
    v3.mkdir(v3.root, "d")
    assert v3.status(Op.rmdir(v3.root, "f")) == "NOTDIR"
    assert v3.status(Op.remove(v3.root, "d")) in ("ISDIR", "PERM")
    assert v3.names(v3.root) == ["d", "f"]


def test_a_guarded_setattr_needs_the_right_change_time(v3):
    file = v3.put("f")
    attr = v3.getattr(file)
    with refused("NOT_SYNC"):
        v3.setattr(file, attr.time_metadata - 1, size=0)
    assert v3.getattr(file) == attr
    assert v3.setattr(file, attr.time_metadata, size=1).after.size == 1


def test_attributes_bracket_each_change(v3):
    root, file, folder = v3.root, v3.put("f"), v3.mkdir(v3.root, "d")
    for changed, request, pick in [
        (file, Op.write(file, 2, b"longer"), lambda result: result.wcc),
        (file, Op.setattr(file, size=1), lambda result: result),
        (root, Op.create(root, "new"), lambda result: result.directory),
        (root, Op.mkdir(root, "sub"), lambda result: result.directory),
        (root, Op.symlink(root, "link", "f"), lambda result: result.directory),
        (root, Op.mknod(root, "fifo", r.FIFO), lambda result: result.directory),
        (root, Op.link(file, root, "g"), lambda result: result.directory),
        (root, Op.rename(root, "g", folder, "g"), lambda result: result[0]),
        (folder, Op.rename(root, "new", folder, "new"), lambda result: result[1]),
        (root, Op.remove(root, "link"), lambda result: result),
        (root, Op.rmdir(root, "sub"), lambda result: result),
    ]:
        earlier = v3.getattr(changed)
        wcc = pick(v3.run(request))
        assert wcc == (before(earlier), v3.getattr(changed)), request
    made = v3.create(root, "last")
    assert made.attr == v3.getattr(made)
    assert v3.link(made, root, "again").attr.numlinks == 2


@pytest.mark.threaded
def test_parallel_writes_are_each_bracketed_alone(server, v3, nfs_connect):
    file, size, writers, rounds = v3.put("f", b""), 512, 4, 60

    def write(number, client):
        for round in range(rounds):
            ends = [size * (writers * (2 * round + half) + number + 1) for half in (0, 1)]
            sent = [client.send(Op.write(file, end - size, bytes([number]) * size)) for end in ends]
            for end, each in zip(ends, sent):
                wcc = client.result(each).wcc
                assert wcc.after.size >= end and client.getattr(file).size >= end
                assert wcc.before is None or wcc.after.size == max(wcc.before.size, end)

    with ThreadPoolExecutor(writers) as pool:
        list(pool.map(write, range(writers), [nfs_connect(server, 3) for _ in range(writers)]))
    pattern = b"".join(bytes([number]) * size for number in range(writers))
    assert (server.root / "f").read_bytes() == pattern * 2 * rounds


def test_a_resent_change_gets_its_first_reply(v3):
    root, file = v3.root, v3.put("f")
    for request in (Op.mkdir(root, "d"), Op.rename(root, "d", root, "e"), Op.rmdir(root, "e"),
                    Op.create(root, "new", r.GUARDED), Op.symlink(root, "link", "f"),
                    Op.mknod(root, "fifo", r.FIFO), Op.link(file, root, "g"), Op.remove(root, "g")):
        sent = v3.send(request)
        first = v3.reply(sent)
        assert first.status == "ok" and v3.reply(v3.resend(sent)) == first
        v3.reconnect()
        assert v3.reply(v3.resend(sent)) == first
        assert v3.status(request) in ("EXIST", "NOENT")


def test_writes_do_not_push_other_replies_out(server, v3):
    file, _ = v3.put("written"), v3.put("f")
    removing = v3.send(Op.remove(v3.root, "f"))
    v3.result(removing)
    for _ in range(520):
        for sent in [v3.send(Op.write(file, 0, b"x")) for _ in range(64)]:
            v3.result(sent)
    v3.put("f", b"new")
    v3.result(v3.resend(removing))
    assert (server.root / "f").read_bytes() == b"new"


def test_a_read_of_nothing_is_at_the_end_even_as_the_file_grows(v3):
    file = v3.put("f", b"")
    for _ in range(300):
        changes = [v3.send(Op.write(file, 0, b"x")), v3.send(Op.setattr(file, size=0))]
        reads = [v3.send(Op.read(file)) for _ in range(8)]
        assert (b"", False) not in [v3.result(each) for each in reads + changes]


def test_a_resent_truncation_does_not_undo_a_later_write(v3):
    file = v3.put("f")
    sent = v3.send(Op.setattr(file, size=0))
    v3.result(sent)
    v3.write(file, 0, b"later")
    v3.result(v3.resend(sent))
    assert v3.read(file).data == b"later"


def test_the_same_xid_is_not_enough_to_be_a_resend(server, v3, nfs_connect):
    sent = v3.send(Op.mkdir(v3.root, "a"))
    v3.result(sent)
    assert nfs_connect(server, 3, source="127.0.0.2").status(sent.request, xid=sent.xid) == "EXIST"
    v3.run(Op.mkdir(v3.root, "b"), xid=sent.xid)
    assert v3.names(v3.root) == ["a", "b"]


@pytest.mark.threaded
@pytest.mark.parametrize("hangs_up", [False, True])
def test_a_change_resent_while_it_waits_runs_once(server, v3, client, nfs_connect, hangs_up):
    client.open("f", rights=n.BATCH)
    sent = v3.send(Op.remove(v3.root, "f"))
    notice = client.notice()
    if hangs_up:
        v3.hang_up()
    again = nfs_connect(server, 3)
    again.resend(sent)
    again.null()
    client.ack(notice)
    if not hangs_up:
        v3.result(sent)
    wait_until(lambda: not (server.root / "f").exists())
    (server.root / "f").touch()
    # A server may drop the copy of a call that is under way, or put it off.
    status = wait_until(lambda: again.reply(again.resend(sent)).status.replace("JUKEBOX", ""))
    assert status == "ok" and (server.root / "f").exists()
