"""NFSv3 with somebody else's client, and registering with somebody else's portmapper."""

import contextlib
import errno
import os
import shutil
import stat
import subprocess

import pytest

import libnfs
import namespaces
from harness import PATIENCE, need_root, run, unavailable

MIB = 1 << 20
NFS, MOUNT = 100003, 100005


def nfs_port(server):
    return server.admin("status")["nfs_port"]


@contextlib.contextmanager
def fails_with(number):
    with pytest.raises(OSError) as raised:
        yield
    assert raised.value.errno == number, raised.value


@pytest.fixture
def server(start_server):
    return start_server("--nfs-port", "0", "--set", "root-squash=no")


@pytest.fixture
def nfs_mount(start_server):
    with contextlib.ExitStack() as stack:

        def mount(server, export="/share", **options):
            made = libnfs.Client(nfs_port(server), export, **options)
            stack.callback(made.end)
            return made

        yield mount


@pytest.fixture
def nfs(server, nfs_mount):
    return nfs_mount(server)


@pytest.mark.threaded
def test_data_goes_both_ways(server, nfs):
    content = os.urandom(3 * MIB + 1)
    file = nfs.create("/f")
    nfs.write(file, 0, content)
    nfs.fsync(file)
    assert (server.root / "f").read_bytes() == content
    assert nfs.read(file, 0, 4 * MIB) == content
    assert nfs.read(file, len(content) - 1) == content[-1:] and nfs.read(file, 4 * MIB) == b""
    nfs.write(file, 5 << 30, b"far")
    assert nfs.fstat(file).size == (5 << 30) + 3 and nfs.read(file, (5 << 30) - 1) == b"\0far"
    nfs.close(file)


def test_attributes(server, nfs):
    (server.root / "f").write_bytes(b"content")
    nfs.truncate("/f", 3)
    nfs.chmod("/f", 0o640)
    nfs.set_times("/f", 10**9, 15 * 10**8)
    found, local = nfs.stat("/f"), os.stat(server.root / "f")
    assert (local.st_size, local.st_mode, local.st_atime, local.st_mtime) == (
        found.size, found.mode, found.atime, found.mtime) == (3, 0o100640, 10**9, 15 * 10**8)
    assert (found.uid, found.gid, found.nlink) == (local.st_uid, local.st_gid, 1)
    assert nfs.access2("/f") == os.R_OK | os.W_OK
    space, local = nfs.space(), os.statvfs(server.root)
    assert space.blocks * space.frsize == pytest.approx(local.f_blocks * local.f_frsize, abs=4096)


def test_names(server, nfs):
    nfs.mkdir2("/d", 0o750)
    nfs.close(nfs.create("/d/f", os.O_EXCL))
    nfs.link("/d/f", "/hard")
    nfs.symlink("d/f", "/soft")
    nfs.mknod("/fifo", stat.S_IFIFO | 0o600, 0)
    nfs.rename("/d/f", "/d/g")
    assert (server.root / "d").stat().st_mode == 0o40750 and (server.root / "fifo").is_fifo()
    assert nfs.readlink("/soft") == os.readlink(server.root / "soft") == "d/f"
    assert nfs.stat("/hard").ino == nfs.stat("/d/g").ino and nfs.stat("/hard").nlink == 2
    for number, call, *arguments in (
            (errno.EEXIST, nfs.create, "/hard", os.O_EXCL), (errno.EEXIST, nfs.mkdir, "/d"),
            (errno.ENOENT, nfs.stat, "/d/f"), (errno.ENOTEMPTY, nfs.rmdir, "/d"),
            (errno.ENOTDIR, nfs.rmdir, "/hard"), (errno.ENAMETOOLONG, nfs.mkdir, "/" + "x" * 256)):
        with fails_with(number):
            call(*arguments)
    for path in "/d/g", "/hard", "/soft", "/fifo":
        nfs.unlink(path)
    nfs.rmdir("/d")
    assert os.listdir(server.root) == []


def test_a_listing_of_many_pages(server, nfs):
    names = [f"{number:050}" for number in range(1000)]
    (server.root / names[0]).write_bytes(b"12345")
    for name in names[1:]:
        os.link(server.root / names[0], server.root / name)
    inode = nfs.stat("/" + names[0]).ino
    assert nfs.list("/") == [(name, inode, 5) for name in names]


def test_a_new_read_only_file_can_be_written(start_server, nfs_mount):
    owner = os.geteuid() or 1
    server = start_server("--nfs-port", "0", owner=None if os.geteuid() else owner)
    nfs = nfs_mount(server, uid=owner)
    file = nfs.create("/f", mode=0o444)
    nfs.write(file, 0, b"content")
    nfs.close(file)
    assert (server.root / "f").read_bytes() == b"content"
    assert (server.root / "f").stat().st_mode == 0o100444


def test_a_handle_outlasts_a_rename_and_a_crash_but_not_its_file(server, nfs):
    nfs.mkdir("/a")
    file = nfs.create("/a/f")
    nfs.write(file, 0, b"one")
    nfs.rename("/a", "/b")
    server.restart("--nfs-port", nfs_port(server))
    nfs.write(file, 3, b"two")
    nfs.fsync(file)
    assert nfs.read(file) == (server.root / "b/f").read_bytes() == b"onetwo"
    nfs.unlink("/b/f")
    (server.root / "b/f").touch()
    with fails_with(errno.ESTALE):
        nfs.fstat(file)
    with contextlib.suppress(OSError):
        nfs.close(file)


def test_what_can_be_mounted(server, nfs_mount):
    (server.root / "d").mkdir()
    (server.root / "d/f").touch()
    assert [name for name, *_ in nfs_mount(server, "/share/d").list("/")] == ["f"]
    for export in "/other", "/share/missing":
        with pytest.raises(OSError, match="MNT3ERR_NOENT"):
            nfs_mount(server, export)


@pytest.fixture
def enter():
    """A preexec_fn that leads to namespaces in which there is no portmapper yet."""
    need_root("make namespaces")
    with contextlib.ExitStack() as stack:
        try:
            enter = stack.enter_context(namespaces.isolated())
        except OSError as error:
            unavailable(str(error))
        yield enter


def test_it_registers_with_a_portmapper_until_it_stops(enter, start_server):
    def output_of(*command):
        return subprocess.check_output(command, preexec_fn=enter, text=True, timeout=PATIENCE)

    def registered():
        rows = (line.split() for line in output_of("rpcinfo", "-p", "127.0.0.1").splitlines()[1:])
        return {(int(program), int(version), protocol, int(port))
                for program, version, protocol, port, *_ in rows if int(program) in (NFS, MOUNT)}

    def services(server):
        return {(*each, "tcp", nfs_port(server)) for each in ((NFS, 3), (NFS, 4), (MOUNT, 3))}

    if not (shutil.which("rpcbind") and shutil.which("nfs-cat")):
        unavailable("rpcbind and libnfs-utils are not both installed")
    with namespaces.portmapper(enter):
        start_server("--nfs-port", "0", preexec_fn=enter)
        assert registered() == set()

        server = start_server("--nfs-port", "0", "--set", "nfs-register=yes", preexec_fn=enter)
        server.root.chmod(0o755)
        (server.root / "f").write_text("found")
        (server.root / "f").chmod(0o644)
        assert registered() == services(server)
        assert output_of("nfs-cat", "nfs://127.0.0.1/share/f") == "found"
        for program, version in (NFS, 3), (NFS, 4), (MOUNT, 3):
            assert "ready" in output_of("rpcinfo", "-t", "127.0.0.1", str(program), str(version))

        # What a crash leaves behind is taken over, but not by a server on another port.
        server.kill()
        run("tenured", *server.arguments, "--nfs-port", "2049", status=1, preexec_fn=enter)
        server.restart()
        assert registered() == services(server)
        server.stop()
        assert registered() == set()


def test_it_does_not_start_if_it_cannot_register(enter, server):
    server.stop()
    done = run("tenured", "--set", "nfs-register=yes", *server.arguments, status=1,
               preexec_fn=enter)
    assert "portmapper" in done.stderr and "ready" not in done.stdout
