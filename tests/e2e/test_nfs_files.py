"""What NFS versions 3 and 4 must both do with files, names and listings."""

import ctypes
import errno
import os
import platform
import resource
import stat
import struct
import time

import pytest

import nfs4
import nfs_rpc as r
from harness import need_root, unavailable
from native import refused

SECOND = 10**9


@pytest.fixture
def server(nfs_server):
    return nfs_server


def fill(directory, count):
    """Makes names of many lengths, all for one file, and returns them sorted."""
    names = sorted(f"{number}{'x' * (number % 50)}" for number in range(count))
    (directory / names[0]).touch()
    for name in names[1:]:
        os.link(directory / names[0], directory / name)
    return names


def test_data(server, nfs):
    file, data = nfs.create(nfs.root, "f"), os.urandom(r.MAX_DATA)
    for stable in r.UNSTABLE, r.DATA_SYNC, r.FILE_SYNC:
        written = nfs.write(file, 3, data, stable)
        assert written.count == len(data) and written.committed >= stable
    assert (server.root / "f").read_bytes() == bytes(3) + data
    assert nfs.read(file, 3, len(data)) == (data, True)
    assert nfs.read(file, 0, 5) == (bytes(3) + data[:2], False)
    assert nfs.read(file, len(data), 99) == (data[-3:], True)
    assert nfs.read(file, 0, 0) == (b"", False)
    assert nfs.read(file, 2**40) == (b"", True)
    assert nfs.write(file, 2**30, b"").count == 0 and nfs.getattr(file).size == 3 + len(data)
    nfs.write(file, 2**32 + 1, b"far")
    assert nfs.read(file, 2**32) == (b"\0far", True) and nfs.getattr(file).size == 2**32 + 4
    with refused("FBIG", "INVAL"):
        nfs.write(file, 2**63 - 1, b"too far")
    for request in nfs.Op.read(nfs.root), nfs.Op.write(nfs.root, 0, b"x"):
        assert nfs.status(request) in ("ISDIR", "INVAL")


def test_attributes(server, nfs):
    file = nfs.put("f", b"0123456789")
    nfs.setattr(file, mode=0o640, size=4, time_access=5 * SECOND + 6, time_modify=7 * SECOND + 8)
    attr, local = nfs.getattr(file), (server.root / "f").stat()
    assert (local.st_mode, local.st_size) == (stat.S_IFREG | 0o640, 4)
    assert (attr.type, attr.mode, attr.size, attr.numlinks) == (r.FILE, 0o640, 4, 1)
    assert attr.time_access == local.st_atime_ns == 5 * SECOND + 6
    assert attr.time_modify == local.st_mtime_ns == 7 * SECOND + 8
    assert (attr.time_metadata, attr.fileid) == (local.st_ctime_ns, local.st_ino)
    assert attr.fsid == nfs.getattr(nfs.root).fsid
    nfs.setattr(file, time_modify=r.NOW)
    attr = nfs.getattr(file)
    assert attr.time_modify >= local.st_ctime_ns and attr.time_access == local.st_atime_ns
    nfs.setattr(file, size=6)
    assert nfs.read(file).data == b"0123\0\0"
    with refused("ISDIR", "INVAL"):
        nfs.setattr(nfs.root, size=0)
    wanted = r.MAY_READ | r.MAY_MODIFY | r.MAY_EXTEND
    assert nfs.access(file, wanted | r.MAY_EXECUTE) == wanted
    assert nfs.access(file, r.MAY_READ) == r.MAY_READ
    assert nfs.access(nfs.root, 0x1F) == 0x1F


def test_names(server, nfs):
    root = nfs.root
    folder, file = nfs.mkdir(root, "d", 0o777), nfs.put("f")
    assert (server.root / "d").stat().st_mode == stat.S_IFDIR | 0o777
    nfs.link(file, folder, "é")
    assert nfs.find("d/é") == file and nfs.getattr(file).numlinks == 2
    nfs.mkdir(root, "empty")
    for statuses, request in [
        ("NOENT", nfs.Op.lookup(root, "F")),
        ("NOENT", nfs.Op.remove(root, "missing")),
        ("NOENT", nfs.Op.rename(root, "missing", root, "new")),
        ("NOTDIR", nfs.Op.lookup(file, "x")),
        ("NOTDIR", nfs.Op.mkdir(file, "x")),
        ("NOTDIR", nfs.Op.readdir(file)),
        ("EXIST", nfs.Op.mkdir(root, "f")),
        ("EXIST", nfs.Op.symlink(root, "d", "x")),
        ("EXIST", nfs.Op.link(file, root, "d")),
        ("EXIST", nfs.Op.create(root, "f", r.GUARDED)),
        ("NOTEMPTY", nfs.Op.rmdir(root, "d")),
        ("NOTEMPTY EXIST", nfs.Op.rename(root, "empty", root, "d")),
        ("EXIST ISDIR", nfs.Op.rename(root, "f", root, "empty")),
        ("EXIST NOTDIR", nfs.Op.rename(root, "empty", root, "f")),
        ("INVAL", nfs.Op.rename(root, "d", folder, "inside")),
        ("ISDIR PERM INVAL", nfs.Op.link(folder, root, "new")),
        ("NAMETOOLONG", nfs.Op.mkdir(root, "n" * 256)),
        ("NAMETOOLONG", nfs.Op.lookup(root, "n" * 256)),
    ]:
        assert nfs.status(request) in statuses.split(), request
    nfs.rename(root, "f", folder, "é")  # two names of one file: nothing happens
    assert nfs.names(root) == ["d", "empty", "f"]
    other = nfs.put("n" * 255, b"other")
    nfs.rename(root, "n" * 255, folder, "é")
    assert nfs.find("d/é") == other and nfs.getattr(file).numlinks == 1
    nfs.remove(folder, "é")
    nfs.rmdir(root, "d")
    assert sorted(os.listdir(server.root)) == ["empty", "f"]


def test_links_and_special_files(server, nfs):
    link = nfs.symlink(nfs.root, "link", "../any/text")
    assert nfs.readlink(link) == os.readlink(server.root / "link") == "../any/text"
    assert nfs.getattr(nfs.find("link")).type == r.SYMLINK
    with refused("INVAL", "WRONG_TYPE"):
        nfs.readlink(nfs.root)
    for name, kind, bits in ("fifo", r.FIFO, stat.S_IFIFO), ("socket", r.SOCKET, stat.S_IFSOCK):
        node = nfs.mknod(nfs.root, name, kind, 0o600)
        assert nfs.getattr(node).type == kind
        assert (server.root / name).stat().st_mode == bits | 0o600
        with refused("INVAL", "WRONG_TYPE"):
            nfs.read(node)
    for kind in r.BLOCK_DEVICE, r.CHARACTER_DEVICE:
        with refused("PERM", "NOTSUPP", "BADTYPE"):
            nfs.mknod(nfs.root, "device", kind)
    with refused("BADTYPE"):
        nfs.mknod(nfs.root, "plain", r.FILE)
    assert nfs.names(nfs.root) == ["fifo", "link", "socket"]


def test_creating_a_file_that_exists(nfs):
    file = nfs.put("f", mode=0o600)
    assert nfs.create(nfs.root, "f", mode=0o666).handle == file
    assert nfs.read(file).data == b"text"
    assert nfs.create(nfs.root, "f", size=0).handle == file and nfs.getattr(file).size == 0
    nfs.mkdir(nfs.root, "d")
    with refused("EXIST", "ISDIR"):
        nfs.create(nfs.root, "d")


def test_a_create_sets_the_mode_and_the_clients_times(server, nfs):
    nfs.create(nfs.root, "f", r.GUARDED, mode=0o666, time_access=SECOND, time_modify=2 * SECOND)
    local = (server.root / "f").stat()
    assert (stat.S_IMODE(local.st_mode), local.st_atime, local.st_mtime) == (0o666, 1, 2)


def test_exclusive_create(server, nfs):
    nfs.put("plain")
    hows = [r.EXCLUSIVE] + [nfs4.EXCLUSIVE_WITH_ATTRIBUTES] * (nfs.version == 4)
    for how in hows:
        name, verifier = str(how), b"\xf1\x02\x03\x04\x85\x06\x07\x08"
        file = nfs.create(nfs.root, name, how, verifier)
        assert nfs.create(nfs.root, name, how, verifier).handle == file.handle
        for other in (b"\xf2" + verifier[1:], verifier[:7] + b"\x09"):
            with refused("EXIST"):
                nfs.create(nfs.root, name, how, other)
        with refused("EXIST"):
            nfs.create(nfs.root, "plain", how, verifier)

        # A version 4 client is told which attributes hold the verifier, and sets them.
        used = {name.removesuffix("_set") for name in getattr(file, "attrset", ())}
        nfs.setattr(file.handle, mode=0o640,
                    **dict.fromkeys(used & {"time_access", "time_modify"}, r.NOW))
        attr = nfs.getattr(file)
        assert attr.mode == 0o640
        for shown in attr.time_access, attr.time_modify:
            assert abs(shown - time.time_ns()) < 600 * SECOND


def test_an_exclusive_create_can_be_repeated_after_a_restart(server, nfs_connect):
    client = nfs_connect(server, 3)
    file = client.create(client.root, "f", verifier=b"verifier")
    server.restart()
    client.come_back()
    assert client.create(client.root, "f", verifier=b"verifier").handle == file.handle


@pytest.mark.parametrize("owner", [None, r.NOBODY], ids=["as-started", "without-root"])
def test_the_owner_writes_a_file_that_it_made_read_only(start_nfs, nfs_connect, owner):
    if owner:
        need_root("start the server as another user")
    server = start_nfs(owner=owner)
    server.root.chmod(0o777)
    for version in 3, 4:
        client = nfs_connect(server, version, r.user(os.geteuid() or r.NOBODY))
        file = client.create(client.root, f"v{version}", r.GUARDED, mode=0o444)
        client.write(file, 0, b"an object")
        client.write(file, 9, b" of git's")
        client.commit(file)
        assert client.getattr(file).mode == 0o444
        assert (server.root / f"v{version}").read_bytes() == b"an object of git's"


def test_the_write_verifier_changes_with_each_restart_only(server, nfs):
    file, seen = nfs.put("f"), set()
    for _ in range(3):
        verifier = nfs.write(file, 0, b"x").verifier
        assert nfs.commit(file).verifier == verifier
        assert nfs.write(file, 0, b"y", r.FILE_SYNC).verifier == verifier
        assert verifier not in seen
        seen.add(verifier)
        server.restart()
        nfs.come_back()


def make_syncs_fail(server, *arguments):
    """Restarts it under a seccomp filter that gives EIO. SQLite's fdatasync still works."""
    numbers = {"x86_64": (74, 306), "aarch64": (82, 267)}.get(platform.machine())
    if not numbers:
        unavailable("the numbers of fsync and syncfs are not known for this machine")
    load_number, jump_if_equal, give, allow, fail = 0x20, 0x15, 6, 0x7FFF0000, 0x50000
    rules = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *rule) for rule in [
        (load_number, 0, 0, 0), (jump_if_equal, 2, 0, numbers[0]),
        (jump_if_equal, 1, 0, numbers[1]), (give, 0, 0, allow), (give, 0, 0, fail | errno.EIO)]))
    prctl, word = ctypes.CDLL(None).prctl, ctypes.c_ulong

    def install():
        no_new_privileges, set_seccomp, by_filter = 38, 22, 2
        assert prctl(no_new_privileges, word(1), word(0), word(0), word(0)) == 0
        program = struct.pack("HP", 5, ctypes.addressof(rules))
        assert prctl(set_seccomp, word(by_filter), program) == 0

    server.popen["preexec_fn"] = install
    server.restart(*arguments)


def changes_of_names(client, file):
    root, op = client.root, client.Op
    return [op.create(root, "new"), op.mkdir(root, "d"), op.symlink(root, "link", "f"),
            op.link(file, root, "g"), op.rename(root, "g", root, "h"), op.remove(root, "h"),
            op.setattr(file, mode=0o600)]


def test_nothing_is_called_durable_if_its_sync_fails(server, nfs):
    file = nfs.put("f")
    make_syncs_fail(server)
    nfs.come_back()
    assert nfs.write(file, 0, b"x").committed == r.UNSTABLE
    for request in (nfs.Op.commit(file), nfs.Op.write(file, 0, b"x", r.FILE_SYNC),
                    *changes_of_names(nfs, file)):
        assert nfs.status(request) == "IO", request


def test_without_nfs_sync_only_data_is_synced(server, nfs):
    file = nfs.put("f")
    make_syncs_fail(server, "--set", "nfs-sync=no")
    nfs.come_back()
    for request in changes_of_names(nfs, file):
        nfs.run(request)
    nfs.write(file, 0, b"x")
    assert nfs.status(nfs.Op.commit(file)) == "IO"


def test_a_full_disk(start_nfs, nfs_connect, nfs_version, mount_tmpfs):
    server = start_nfs()
    mount_tmpfs(server.root, "64k")
    client = nfs_connect(server.restart(), nfs_version)
    file = client.put("f", bytes(65536))
    assert client.status(client.Op.write(file, 65536, b"x")) == "NOSPC"


def test_a_listing_gives_each_name_once_in_pages_of_any_size(server, nfs):
    names = fill(server.root, 150)
    for plus in False, True:
        for room in 512, 777, 4096, r.MAX_DATA:
            entries, page = [], r.Page(b"", [], False)
            while not page.eof:
                cookie = entries[-1].cookie if entries else 0
                request = nfs.Op.readdir(nfs.root, cookie, page.verifier, room, plus)
                reply = nfs.reply(nfs.send(request))
                assert reply.status == "ok"
                page = reply.result if nfs.version == 3 else reply.results[-1]
                # Before the listing come a status, or the results of SEQUENCE and PUTFH too.
                assert len(reply.body) - (4 if nfs.version == 3 else 72) <= room
                assert page.entries or page.eof
                entries += page.entries
            cookies = {entry.cookie for entry in entries}
            assert len(cookies) == len(entries) and 0 not in cookies
            if nfs.version == 3:
                entries = [entry for entry in entries if entry.name not in (".", "..")]
            else:
                assert not cookies & {1, 2}
            assert sorted(entry.name for entry in entries) == names
            assert {entry.fileid for entry in entries} == {(server.root / "0").stat().st_ino}
            if plus:
                assert {(entry.handle, entry.attr.numlinks) for entry in entries} == {
                    (nfs.find("0"), 150)}
    with refused("TOOSMALL"):
        nfs.readdir(nfs.root, room=20)


def test_a_listing_goes_on_while_the_directory_changes(server, nfs):
    names, seen = fill(server.root, 150), []
    for number, page in enumerate(nfs.pages(nfs.root, room=600)):
        assert number < 150
        for entry in page.entries:
            if entry.name[0].isdigit():
                seen.append(entry.name)
                (server.root / entry.name).unlink()
        (server.root / f"new{number}").touch()
    assert sorted(seen) == names


def test_a_listing_goes_on_after_a_restart(server, nfs):
    names, pages = fill(server.root, 50), nfs.pages(nfs.root, room=600)
    first = next(pages)
    server.restart()
    nfs.come_back()
    seen = [entry.name for page in (first, *pages) for entry in page.entries]
    assert sorted(name for name in seen if name[0] != ".") == names


def test_a_tree_may_have_more_files_than_the_server_has_descriptors(start_nfs, nfs_connect,
                                                                    nfs_version):
    server = start_nfs("loops=2", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE,
                                                                        (128, 128)))
    for number in range(200):
        (server.root / str(number)).mkdir()
        (server.root / str(number) / "f").write_text(str(number))
    client, files = nfs_connect(server, nfs_version), {}
    for name in client.names(client.root, plus=True):
        assert client.names(client.find(name), plus=True) == ["f"]
        files[name] = client.find(name + "/f")
        client.write(files[name], len(name), b"!")
    assert len(files) == 200
    for name, file in files.items():
        assert client.read(file).data == name.encode() + b"!"


def test_a_listing_without_descriptors_is_whole_or_fails(server, nfs):
    names, pid = fill(server.root, 20), server.process.pid
    request = nfs.Op.readdir(nfs.root, plus=True)
    limits = resource.prlimit(pid, resource.RLIMIT_NOFILE)
    used = {int(name) for name in os.listdir(f"/proc/{pid}/fd")}
    free = sorted(set(range(len(used) + 8)) - used)
    try:
        for limit in free[:8]:
            resource.prlimit(pid, resource.RLIMIT_NOFILE, (limit, limits[1]))
            reply = nfs.reply(nfs.send(request))
            assert reply.status in ("ok", "JUKEBOX", "DELAY", "IO", "SERVERFAULT")
            if reply.status == "ok":
                page = reply.result if nfs.version == 3 else reply.results[-1]
                assert sorted(e.name for e in page.entries if e.name[0] != ".") == names
    finally:
        resource.prlimit(pid, resource.RLIMIT_NOFILE, limits)
    assert reply.status == "ok"
