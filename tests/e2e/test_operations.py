"""Every file operation of the native door, checked against the directory itself."""

import os
import random
import resource
import stat
import time

import pytest

import native as n
from harness import wait_until
from native import JUST_OPENED, Name, Op, refused

GIB = 1 << 30


@pytest.fixture(params=["name", "id", "handle"])
def reach(request, client):
    """Turns the path of an existing file into each kind of target."""
    return {
        "name": lambda path: path,
        "id": lambda path: client.stat(path).id,
        "handle": lambda path: client.open(path, n.ALL, disposition=n.OPEN),
    }[request.param]


def test_dispositions(server, client):
    for disposition, if_missing, if_there, left in [
        (n.OPEN, "not-found", n.OPENED, b"old"),
        (n.CREATE, n.CREATED, "exists", b"old"),
        (n.OPEN_IF, n.CREATED, n.OPENED, b"old"),
        (n.OVERWRITE, "not-found", n.OVERWRITTEN, b""),
        (n.OVERWRITE_IF, n.CREATED, n.OVERWRITTEN, b""),
        (n.SUPERSEDE, n.CREATED, n.SUPERSEDED, b""),
    ]:
        missing, there = server.root / f"new{disposition}", server.root / f"old{disposition}"
        there.write_bytes(b"old")
        for path, expected in (missing, if_missing), (there, if_there):
            reply = client.reply(client.send(Op.open(path.name, disposition=disposition)))
            assert (reply.results[0].action if reply.results else reply.status) == expected
            assert all(opened.attr.size == path.stat().st_size for opened in reply.results)
        assert missing.exists() == (if_missing == n.CREATED)
        assert there.read_bytes() == left


def test_open_checks_kind_and_arguments(server, client):
    made = client.open("d", n.READ, kind=n.DIRECTORY, mode=0o750)
    assert made.attr.mode == (server.root / "d").stat().st_mode == stat.S_IFDIR | 0o750
    assert client.open("f", mode=0o4666).attr.mode == stat.S_IFREG | 0o666
    os.mkfifo(server.root / "pipe")
    os.symlink("f", server.root / "link")
    for status, step in [
        ("is-a-directory", Op.open("d", kind=n.FILE)),
        ("is-a-directory", Op.open("d", disposition=n.OVERWRITE)),
        ("is-a-directory", Op.read(made)),
        ("not-a-directory", Op.open("f", kind=n.DIRECTORY)),
        ("not-a-directory", Op.open("f/below")),
        ("path-not-found", Op.open("missing/below")),
        ("name-too-long", Op.open("x" * 256)),
        ("unsupported", Op.open("pipe")),
        ("invalid", Op.read("pipe")),
        ("symlink", Op.open("link")),
        ("access-denied", Op.open("", n.DELETE)),
        ("invalid", Op.open("f", access=8)),
        ("invalid", Op.open("f", disposition=6)),
        ("invalid", Op.open("f", kind=3)),
        ("invalid", Op.open("f", rights=8)),
        ("invalid", Op.open("f", flags=64)),
        ("invalid", Op.open("f", flags=n.DELETE_ON_CLOSE)),
        ("invalid", Op.open(made)),
        ("invalid", Op.close("f")),
        ("invalid", Op.stat(None)),
    ]:
        assert client.reply(client.send(step)).status == status, step
    assert client.open(Name("link", follow=True)).attr.id == client.stat("f").id


def test_a_handle_gives_only_its_access_and_only_to_its_client(client, other):
    reader, writer = client.open("f", n.READ), client.open("f", n.WRITE)
    for step in (Op.write(reader, 0, b"x"), Op.change_space(reader, n.RESIZE, 9), Op.read(writer),
                 Op.copy(writer, 0, 1, writer, 5), Op.rename(reader, "g"),
                 Op.set_delete_pending(writer), Op.list(client.open("", 0))):
        with refused("access-denied"):
            client.run(step)
    client.close(writer)
    for who, handle in (other, reader), (client, writer), (client, 0), (client, JUST_OPENED):
        for step in Op.stat(handle), Op.close(handle):
            with refused("bad-handle"):
                who.run(step)


def test_data(server, client, reach):
    path = server.root / "f"
    path.write_bytes(b"hello")
    target = reach("f")
    assert client.write(target, 7, b"world").attr.size == 12
    assert client.write(target, 0, b"!", append=True).offset == 12
    client.flush(target)
    assert client.read(target) == path.read_bytes() == b"hello\0\0world!"
    assert (client.read(target, 8, 3), client.read(target, 99)) == (b"orl", b"")
    assert client.change_space(target, n.RESIZE, 2).size == 2
    assert path.read_bytes() == b"he"

    large = random.randbytes(n.MAX_DATA)
    client.write(target, 1, large)
    assert client.read(target, 1, n.MAX_DATA) == large
    assert client.write(target, 5 * GIB, b"far").attr.size == path.stat().st_size == 5 * GIB + 3
    assert client.read(target, 5 * GIB - 1) == b"\0far"
    assert client.extents(target, 4 * GIB) == [(5 * GIB, 3)]


def test_allocate_and_punch(server, client, reach):
    size = 1 << 16
    (server.root / "f").touch()
    target = reach("f")
    reserved = client.change_space(target, n.RESERVE, 0, size)
    assert reserved.size == 0 and reserved.allocated >= size
    assert client.change_space(target, n.ALLOCATE, 0, 3 * size).size == 3 * size
    client.write(target, 0, b"x" * 3 * size)
    assert client.change_space(target, n.PUNCH, size, size).size == 3 * size
    assert (server.root / "f").read_bytes() == b"x" * size + bytes(size) + b"x" * size
    assert client.extents(target) == [(0, size), (2 * size, size)]


def test_copy(server, client, reach):
    (server.root / "from").write_bytes(b"0123456789")
    (server.root / "to").write_bytes(b"ab")
    source, target = reach("from"), reach("to")
    copied = client.copy(source, 4, 2**64 - 1, target, 1)
    assert (copied.length, copied.attr.size) == (6, 7)
    assert (server.root / "to").read_bytes() == b"a456789"
    assert client.copy(source, 10, 5, target, 0).length == 0
    client.copy(source, 0, 3, source, 5 * GIB)
    assert client.read(source, 5 * GIB) == b"012"
    with refused("invalid"):
        client.copy(source, 0, 5, source, 2)


def test_attributes(server, client, reach):
    path = server.root / "f"
    path.write_bytes(b"abc")
    target = reach("f")
    after = client.set_attr(target, 0o6640, accessed=-1_000_000_007, modified=2**32 * 10**9 + 9)
    real = path.stat()
    assert (real.st_atime_ns, real.st_mtime_ns) == (-1_000_000_007, 2**32 * 10**9 + 9)
    for attr in after, client.stat(target):
        assert (attr.mode, attr.size, attr.links) == (stat.S_IFREG | 0o640, 3, 1)
        assert (attr.id.inode, attr.uid, attr.gid) == (real.st_ino, real.st_uid, real.st_gid)
        assert (attr.accessed, attr.modified, attr.changed) == (
            real.st_atime_ns, real.st_mtime_ns, real.st_ctime_ns)
    touched = client.set_attr(target, flags=16)
    assert abs(touched.modified - time.time_ns()) < 60e9 and touched.accessed == after.accessed
    volume = os.statvfs(path)
    assert client.space(target).total_bytes == volume.f_blocks * volume.f_frsize


def test_xattrs(server, client, reach):
    path = server.root / "f"
    path.touch()
    os.setxattr(path, "user.tenure.secret", b"ours")
    target = reach("f")
    client.set_xattr(target, "user.a", b"\0one", n.XATTR_NEW)
    assert client.get_xattr(target, "user.a") == os.getxattr(path, "user.a") == b"\0one"
    assert client.list_xattrs(target) == b"user.a\0"
    for status, step in [
        ("exists", Op.set_xattr(target, "user.a", b"", n.XATTR_NEW)),
        ("no-xattr", Op.set_xattr(target, "user.b", b"", n.XATTR_EXISTING)),
        ("range", Op.get_xattr(target, "user.a", room=3)),
        ("range", Op.list_xattrs(target, room=3)),
        ("no-xattr", Op.get_xattr(target, "user.tenure.secret")),
        ("access-denied", Op.set_xattr(target, "user.tenure.secret", b"")),
        ("access-denied", Op.remove_xattr(target, "user.tenure.secret")),
        ("unsupported", Op.set_xattr(target, "security.capability", b"")),
    ]:
        assert client.reply(client.send(step)).status == status, step
    client.remove_xattr(target, "user.a")
    assert os.listxattr(path) == ["user.tenure.secret"]


def test_listing_in_pages(server, client, reach):
    names = {f"{i}.{'ch'[i % 2]}" for i in range(200)} | {"é.c", os.fsdecode(b"\xff\n"), "x" * 255}
    (server.root / "d").mkdir()
    for name in names:
        (server.root / "d" / name).write_bytes(os.fsencode(name))
    target = reach("d")

    def listed(pattern):
        pages = [client.list(target, pattern, room=2000)]
        while not pages[-1].finished:
            pages.append(client.list(target, pattern, pages[-1].cookie, room=2000))
        entries = [entry for page in pages for entry in page.entries]
        assert all(len(page.entries) <= 2000 // 128 for page in pages)
        assert all(entry.attr.size == len(os.fsencode(entry.name)) for entry in entries)
        return sorted(entry.name for entry in entries)

    assert listed("") == sorted(names)
    assert listed("*.h") == sorted(name for name in names if name.endswith(".h"))
    assert listed("?.c") == ["0.c", "2.c", "4.c", "6.c", "8.c", "é.c"]
    assert listed("none*") == []
    with refused("range"):
        client.list(target, room=100)


def test_links_and_renames(server, client, reach):
    (server.root / "f").write_bytes(b"f")
    (server.root / "taken").write_bytes(b"taken")
    directory, target = client.mkdir("d").id, reach("f")
    with refused("exists"):
        client.rename(target, "taken")
    with refused("exists"):
        client.link(target, "taken")
    client.rename(target, "taken", replace=True)
    assert sorted(os.listdir(server.root)) == ["d", "taken"]
    client.link(reach("taken"), Name("second", directory))
    assert (server.root / "d/second").read_bytes() == b"f"
    assert client.stat("d/second")[:3] == client.stat("taken")._replace(links=2)[:3]


def test_directories_and_symlinks(server, client):
    top = client.mkdir("top", 0o1777)
    assert top.mode == stat.S_IFDIR | 0o1777
    client.mkdir(Name("in", top.id))
    link = client.symlink("top/link", "in/../in")
    assert os.readlink(server.root / "top/link") == "in/../in"
    for target in "top/link", link.id, client.open("top/link", 0):
        assert client.readlink(target) == "in/../in"
    client.open("top/link/f")
    for status, step in [
        ("exists", Op.mkdir("top")),
        ("exists", Op.symlink("top", "x")),
        ("invalid", Op.readlink("top")),
        ("is-a-directory", Op.link("top", "again")),
        ("not-a-directory", Op.list("top/in/f")),
        ("not-empty", Op.remove("top")),
        ("is-a-directory", Op.remove("top", n.FILE)),
        ("not-a-directory", Op.remove("top/link", n.DIRECTORY)),
        ("not-found", Op.remove("missing")),
        ("access-denied", Op.remove("")),
        ("invalid", Op.rename("top", "top/below")),
        ("invalid", Op.rename("top", "top/in/below")),
        ("not-empty", Op.rename("top/in", "top", True)),
        ("is-a-directory", Op.rename("top/in/f", "top", True)),
        ("not-a-directory", Op.rename("top/in", "top/link", True)),
        ("access-denied", Op.rename("", "x")),
    ]:
        assert client.reply(client.send(step)).status == status, step
    client.run(Op.remove("top/in/f"), Op.remove(link.id), Op.remove("top/in"), Op.remove(top.id))
    assert os.listdir(server.root) == []


def test_an_id_follows_its_file(server, client):
    client.mkdir("d")
    file = client.run(Op.open("d/f"), Op.write(JUST_OPENED, 0, b"x"), Op.close(JUST_OPENED))[0]
    client.rename("d", "e")
    assert client.read(file.attr.id) == b"x"
    (server.root / "e/f").rename(server.root / "moved")
    assert client.read(file.attr.id) == b"x"
    client.remove("moved")
    for gone in file.attr.id, n.Id(1, 2, 3):
        with refused("stale"):
            client.stat(gone)


def test_a_chain_stops_at_its_first_failure(server, client):
    reply = client.reply(client.send(
        Op.open("f"), Op.write(JUST_OPENED, 0, b"abc"), Op.write(JUST_OPENED, 3, b"de"),
        Op.read(JUST_OPENED, 0, 2), Op.read(JUST_OPENED, 2), Op.stat("missing"), Op.mkdir("d")))
    assert (reply.status, reply.results[3:]) == ("not-found", [b"ab", b"cde"])
    assert os.listdir(server.root) == ["f"]
    assert client.read(reply.results[0]) == b"abcde"
    assert client.run() == []


def test_every_slot_can_be_in_flight(client):
    handle, size = client.open("f"), 100_000
    for xid in [client.send(Op.write(handle, i * size, bytes([i]) * size)) for i in range(n.SLOTS)]:
        client.results(xid)
    reads = [client.send(Op.read(handle, i * size, size)) for i in range(n.SLOTS)]
    assert [client.results(xid) for xid in reads] == [[bytes([i]) * size] for i in range(n.SLOTS)]


def test_versions_and_conditional_writes(server, client, connect):
    def version():  # an older kernel gives none during the tick of a change
        return wait_until(lambda: client.stat("f").version)

    handle = client.open("f")
    first = version()
    client.write(handle, 0, b"a", if_version=first)
    with refused("changed"):
        client.write(handle, 0, b"b", if_version=first)
    second = version()
    assert client.read(handle) == b"a" and version() == second
    (server.root / "f").write_bytes(b"c")
    third = version()
    assert len({first, second, third}) == 3
    server.stop()
    client = connect(server.start())
    assert version() == third and client.stat("f").id == handle.attr.id


def test_share_modes(client, other):
    held = client.open("f", n.READ, share=n.READ)
    for step in (Op.open("f", n.WRITE), Op.open("f", n.READ, share=n.WRITE), Op.remove("f"),
                 Op.open("f", n.READ, disposition=n.OVERWRITE), Op.write("f", 0, b"x"),
                 Op.rename("f", "g"), Op.rename(other.open("h").attr.id, "f", True)):
        with refused("sharing-violation"):
            other.run(step)
    other.run(Op.open("f", 0, share=0), Op.read("f"))
    client.close(held)
    other.open("f", n.ALL, share=0)


def test_delete_pending(server, client, other):
    marker, bystander = client.open("f", n.ALL), other.open("f")
    client.link("f", "second")
    client.set_delete_pending(marker)
    for step in Op.open("f"), Op.open("f", disposition=n.CREATE), Op.rename("f", "g"):
        with refused("delete-pending"):
            other.run(step)
    client.set_delete_pending(marker, False)
    other.close(other.open("f"))
    client.run(Op.set_delete_pending(marker), Op.close(marker))
    other.write(bystander, 0, b"x")
    assert (server.root / "f").exists()
    other.close(bystander)
    assert os.listdir(server.root) == ["second"]


def test_a_directory_is_marked_only_while_empty(server, client):
    directory = client.open("d", n.DELETE, kind=n.DIRECTORY)
    client.mkdir("d/in")
    with refused("not-empty"):
        client.set_delete_pending(directory)
    client.run(Op.remove("d/in"), Op.set_delete_pending(directory))
    with refused("delete-pending"):
        client.open("d/f")
    client.close(directory)
    assert os.listdir(server.root) == []


def test_delete_on_close_follows_a_rename_and_temporary_does_not(server, client, other):
    for name, flags in ("doomed", n.DELETE_ON_CLOSE), ("kept", n.TEMPORARY):
        client.run(Op.open("new", n.ALL, flags=flags), Op.rename(JUST_OPENED, name),
                   Op.close(JUST_OPENED))
    assert os.listdir(server.root) == ["kept"]
    other.open("partial", n.ALL, flags=n.TEMPORARY)
    other.hang_up()
    wait_until(lambda: os.listdir(server.root) == ["kept"])


def test_unlink_leaves_handles_alive(server, client, other):
    handle = client.open("f", n.ALL, flags=n.DELETE_ON_CLOSE)
    other.remove("f")
    assert other.open("f").action == n.CREATED
    assert client.write(handle, 0, b"orphan").attr.links == 0
    assert client.read(handle) == b"orphan"
    client.close(handle)
    assert (server.root / "f").read_bytes() == b""


def test_more_opens_than_descriptors(start_server, connect):
    server = start_server("--set", "descriptors=8", "--set", "opens-per-client=40")
    client = connect(server)
    handles = [client.open(str(i)) for i in range(40)]
    with refused("too-many-open"):
        client.open("one more")
    client.run(Op.remove("0"), Op.rename("1", "moved"))
    for i, handle in enumerate(handles):
        client.write(handle, 0, b"%d" % i)
    assert [client.read(handle) for handle in handles] == [b"%d" % i for i in range(40)]
    assert server.admin("status")["descriptors"] <= 8


def test_disk_full(server, client, mount_tmpfs):
    mount_tmpfs(server.root / "small", "64k")
    handle = client.open("small/f")
    client.write(handle, 0, b"start")
    with refused("disk-full"):
        client.write(handle, 0, bytes(100_000), append=True)
    assert client.stat(handle).size == 5
    with refused("disk-full"):
        client.write(handle, 0, bytes(100_000))
    assert client.space(handle).available_bytes == 0
    with refused("cross-device"):
        client.rename("small/f", "f")
    client.change_space(handle, n.RESIZE, 0)
    client.write(handle, 0, b"room again")


def test_too_big(server, client):
    handle = client.open("f")
    with refused("too-big"):
        client.write(handle, 2**63 - 1, b"xx")
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (GIB, GIB))
    for step in (Op.write(handle, GIB, b"x"), Op.change_space(handle, n.RESIZE, GIB + 1),
                 Op.change_space(handle, n.ALLOCATE, 2**63, 2**63)):
        with refused("too-big"):
            client.run(step)
    assert client.stat(handle).size == 0
