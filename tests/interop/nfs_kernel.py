#!/usr/bin/python3
"""Checks the NFS door with Linux's own client, in QEMU, in a network that has only loopback.

Each check has a mount and a tenured of its own, which runs without root and must exit cleanly.
Needs root. TENURE_BUILD names the build, as for tests/e2e.
"""

import argparse
import contextlib
import errno
import fcntl
import os
import pickle
import pwd
import random
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import traceback
from pathlib import Path

import pytest

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent / "e2e"))

import native  # noqa: E402
import nfs_guest as inside  # noqa: E402
from harness import Server, wait_until  # noqa: E402
from mounts import KIB, MIB, tool  # noqa: E402
from namespaces import isolate  # noqa: E402

PACKAGES = {"qemu-system-x86": "qemu-system-x86_64", "busybox-static": "busybox", "cpio": "cpio",
            "kmod": "depmod", "nfs-common": "mount.nfs", "git": "git"}
# Not nobody, which is what a client shows for an owner that it does not understand.
USER = pwd.getpwnam("daemon")
SECONDS_FOR_A_CALL = 120
SMALL_FILES, REQUESTS_FOR_REREADING = 500, 100

V4 = ("4.1", "4.2")
SERVED = ("3", *V4)
VERSIONS = (*SERVED, "4.0")
CHECKS = {}


class Guest:
    """A running kernel. Calling it with a function and its arguments runs that in there."""

    def __init__(self):
        self.home = Path(tempfile.mkdtemp(prefix="tenure-guest-"))  # it can read this too
        self.home.chmod(0o755)
        self.process = self.link = self.options = None

    def boot(self):
        shutil.copy(inside.__file__, self.home)
        with socket.create_server(("127.0.0.1", 0)) as listener:
            (self.home / "script").write_text(
                "#!/bin/sh\nexec /usr/bin/python3 nfs_guest.py "
                f"{listener.getsockname()[1]} {USER.pw_uid} {USER.pw_gid}\n")
            self.process = subprocess.Popen([HERE / "kernel-guest", "script"], cwd=self.home,
                                            env={**os.environ, "GUEST_TIMEOUT": "3600"})
            listener.settimeout(1)
            while not self.link:
                if self.process.poll() is not None:
                    sys.exit("the guest did not start")
                with contextlib.suppress(TimeoutError), listener.accept()[0] as connection:
                    connection.settimeout(SECONDS_FOR_A_CALL)
                    self.link = connection.makefile("rwb")

    def __call__(self, *call):
        self.link.write(pickle.dumps(call))
        self.link.flush()
        succeeded, result = pickle.load(self.link)
        if not succeeded:
            raise result
        return result

    def shell(self, script):
        return self(inside.shell, script)

    def mount(self, server, version):
        port = server.admin("status")["nfs_port"]
        self.options = f"vers={version},port={port}"
        if version == "3":
            self.options += f",proto=tcp,mountport={port},mountproto=tcp,nolock"
        self(inside.mount, self.options)

    def remount(self):
        """So that what is read next comes from the server."""
        self(inside.unmount)
        self(inside.mount, self.options)

    def complaints(self):
        """What the client has written to the kernel's log since the last time."""
        return [line for line in self(inside.as_root, "dmesg --read-clear").splitlines()
                if "nfs" in line.lower() or "RPC" in line]

    def halt(self):
        if self.link:
            with contextlib.suppress(OSError, subprocess.TimeoutExpired):
                self.link.close()
                self.process.wait(5)
        if self.process:
            self.process.terminate()
            self.process.wait()
        self.process = self.link = None

    def discard(self):
        self.halt()
        shutil.rmtree(self.home)


def check(*versions):
    def register(function):
        CHECKS[function.__name__.replace("_", "-")] = function, versions
        return function

    return register


def give_to_user(path):
    tool("chown", "-R", f"{USER.pw_uid}:{USER.pw_gid}", path)


def make_files(directory, contents):
    directory.mkdir()
    for name, content in contents.items():
        (directory / name).write_bytes(content)
    give_to_user(directory)


def crash(server):
    server.restart("--nfs-port", server.admin("status")["nfs_port"])


@contextlib.contextmanager
def other_door(server):
    """It logs off, so that a grace period does not wait for it."""
    client = native.Client(server)
    with contextlib.closing(client.socket):
        yield client
        client.log_off()


def locked_range(server, path):
    """The offset and the length of a lock that another door runs into, or None."""
    with other_door(server) as client:
        found = client.test_lock(client.open(path, disposition=native.OPEN), native.EXCLUSIVE)
    return (found.offset, found.length) if found.kind != native.UNLOCK else None


def make_archive(path):
    choose = random.Random(0)
    with tempfile.TemporaryDirectory() as scratch:
        top = Path(scratch) / "tree"
        for number in range(120):
            file = top / f"{number % 3}/{number % 4}/file-{number}"
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(choose.randbytes(choose.choice([0, 1, 300, 4096, 20000])))
            file.chmod(choose.choice([0o644, 0o600, 0o755, 0o444]))
            os.utime(file, ns=(0, choose.randrange(10**18, 15 * 10**17)))
        for name in "x" * 255, "with space", "Case", "case", "\xe9t\xe9", "a:b\\c*", b"\xff":
            (top / os.fsdecode(name)).write_bytes(os.fsencode(name))
        (top / "big").write_bytes(choose.randbytes(3 * MIB + 1))
        os.link(top / "big", top / "0/hard-link")
        os.symlink("../big", top / "0/symlink")
        os.symlink("/nowhere", top / "dangling")
        os.mkfifo(top / "fifo")
        (top / "empty").mkdir()
        (top / "1").chmod(0o555)
        give_to_user(top)
        tool("tar", "--format=posix", "-cf", path, "-C", scratch, "tree")
        return sorted(tool("find", "tree", cwd=scratch).splitlines())


@check(*SERVED)
def untar(server, guest, version):
    """A tree is unpacked, compared in a new mount and in the share, and removed."""
    archive = guest.home / f"tree-{version}.tar"
    names = make_archive(archive)
    guest.shell(f"tar -xpf {archive}")
    guest.remount()
    assert guest.shell(f"tar --compare -f {archive}") == ""
    assert sorted(guest.shell("find tree").splitlines()) == names
    assert tool("tar", "--compare", "-f", archive, cwd=server.root) == ""
    guest.shell("chmod u+w tree/1; rm -rf tree")
    assert os.listdir(server.root) == []


@check(*SERVED)
def git(server, guest, version):
    """git commits, clones and checks."""
    make_files(server.root / "first", {f"file-{n}": b"line %d\n" % n * 100 for n in range(20)})
    guest.shell("""cd first; git init -q; git add .; git commit -qm Add
        echo more >>file-0; git commit -qam Change; cd ..
        git clone -q first linked; git clone -q --no-local first packed""")
    guest.remount()
    for clone in "linked", "packed":
        assert guest.shell(f"cd {clone}; git fsck --full --strict; git status --porcelain") == ""
        assert (server.root / clone / "file-0").read_bytes().endswith(b"line 0\nmore\n")
        assert tool("git", "fsck", "--full", "--strict", cwd=server.root / clone,
                    user=USER.pw_uid) == ""


@check(*SERVED)
def sqlite(server, guest, version):
    """Two processes write to a database, with a rollback journal and with a write-ahead log."""
    for journal in "delete", "wal":
        guest(inside.transfer_in_two_processes, journal, journal, 20)
    guest.remount()
    for journal in "delete", "wal":
        assert guest(inside.audit, journal) == [100, 40, "ok"]
        assert inside.audit(server.root / journal) == [100, 40, "ok"]


@check(*SERVED)
def sed(server, guest, version):
    """sed -i works, and an exclusive create leaves no verifier in the file's times."""
    guest.shell("echo old >text; chmod 640 text; sed -i s/old/new/ text")
    guest(os.close, guest(os.open, "empty", os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o640))
    with pytest.raises(FileExistsError):
        guest(os.open, "empty", os.O_CREAT | os.O_EXCL | os.O_WRONLY)
    guest.remount()
    for name in "text", "empty":
        for found in guest(os.stat, name), os.stat(server.root / name):
            assert (found.st_mode, found.st_uid) == (0o100640, USER.pw_uid), (name, found)
            assert abs(found.st_mtime - time.time()) < 600, (name, found)
            assert abs(found.st_atime - time.time()) < 600, (name, found)
    assert guest(inside.read_directory, ".") == {"text": b"new\n", "empty": b""}


@check(*SERVED)
def read_only(server, guest, version):
    """A read-only file is copied, which writes to a file that has no write permission."""
    content = os.urandom(2 * MIB + 1)
    make_files(server.root / "d", {"original": content})
    (server.root / "d/original").chmod(0o444)
    guest.shell("cp d/original d/copy; cp d/original /tmp/local; cp -p /tmp/local d/from-local\n"
                "rm -f /tmp/local")
    with pytest.raises(PermissionError):
        guest(os.open, "d/copy", os.O_WRONLY)
    guest.remount()
    for name in "copy", "from-local":
        assert (server.root / "d" / name).stat().st_mode == 0o100444
        assert (server.root / "d" / name).read_bytes() == content, name


@check(*SERVED)
def listing(server, guest, version):
    """Names are removed while their directory is being listed, and each comes once."""
    names = [f"{number:0200}" for number in range(600)]  # long, so that they take many pages
    make_files(server.root / "wide", dict.fromkeys(names, b""))
    found = guest(inside.remove_while_listing, "wide")
    assert sorted(found) == names, f"{len(found)} names, {len(set(found))} of them different"
    guest(os.rmdir, "wide")


@check(*SERVED)
def rename(server, guest, version):
    """A shell stays in a directory that it renames, and then a program on the server does."""
    guest.shell("mkdir -p a/inner; cd a/inner; mv /mnt/a /mnt/b; echo 1 >one; ls")
    guest(os.chdir, "b/inner")
    os.rename(server.root / "b", server.root / "c")
    assert guest.shell("echo 2 >two; cat *") == "1\n2\n"
    os.rename(server.root / "c/inner", server.root / "outer")
    assert guest.shell("echo 3 >zero; cat *") == "1\n2\n3\n"
    assert sorted(os.listdir(server.root / "outer")) == ["one", "two", "zero"]


@check(*V4)
def locks(server, guest, version):
    """Byte-range locks exclude those of another door, both ways."""
    file = guest(os.open, "f", os.O_CREAT | os.O_RDWR)
    guest(fcntl.lockf, file, fcntl.LOCK_EX, 10, 100)
    assert locked_range(server, "f") == (100, 10)
    guest(fcntl.lockf, file, fcntl.LOCK_UN, 10, 100)
    with other_door(server) as client:
        client.lock(client.open("f"), native.EXCLUSIVE, 100, 10)
        with pytest.raises(BlockingIOError):
            guest(fcntl.lockf, file, fcntl.LOCK_SH | fcntl.LOCK_NB, 1, 109)
        guest(fcntl.lockf, file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, 110)
    guest(fcntl.lockf, file, fcntl.LOCK_EX, 10, 100)
    guest(os.close, file)
    assert locked_range(server, "f") is None


@check(*SERVED)
def restart(server, guest, version):
    """Open files, locks and a writer carry on through two kills of the server."""
    def assert_locked(*names):
        for name in names if version in V4 else ():
            assert locked_range(server, f"d/{name}") == (100, 10), name

    make_files(server.root / "d", {"old": b"old"})
    guest(os.chdir, "d")
    old = guest(os.open, "old", os.O_RDONLY)
    # The lock on "alone" may be known only to the client, under a delegation.
    files = {name: guest(os.open, name, os.O_CREAT | os.O_RDWR) for name in ("shared", "alone")}
    for file in files.values():
        guest(fcntl.lockf, file, fcntl.LOCK_EX, 10, 100)
        guest(os.write, file, b"synced ")
        guest(os.fsync, file)
    assert_locked("shared")
    for file in files.values():
        guest(os.write, file, b"unsent ")
    stream = server.root / "d/stream"
    guest(inside.start_stream, "stream")
    wait_until(lambda: stream.exists() and stream.stat().st_size > 256 * KIB)

    crash(server)
    size = stream.stat().st_size
    wait_until(lambda: stream.stat().st_size > size + 256 * KIB)
    blocks = guest(inside.stop_stream)
    assert stream.read_bytes() == b"".join(map(inside.numbered_block, range(blocks)))
    assert_locked(*files)

    # This time the client is idle, and the other door comes first.
    crash(server)
    assert_locked(*files)
    assert guest(os.read, old, 100) == b"old"
    for name, file in files.items():
        guest(os.write, file, b"after")
        guest(os.close, file)
        assert guest(inside.read, name) == b"synced unsent after"
        assert locked_range(server, f"d/{name}") is None
        assert (server.root / "d" / name).read_bytes() == b"synced unsent after"
    guest(os.close, old)
    assert sorted(guest(os.listdir)) == ["alone", "old", "shared", "stream"]
    lost = [line for line in guest.complaints() if "lost" in line or "reclaim" in line]
    assert not lost, lost


@check(*SERVED)
def append(server, guest, version):
    """A lone writer appends again and again; another door stats the file, and reads it all."""
    content = b""
    for turn in range(3):
        lines = [b"turn %d, line %d\n" % (turn, number) for number in range(50)]
        guest(inside.append, "log", lines)
        content += b"".join(lines)
        with other_door(server) as client:
            size = client.stat("log").size
            assert size == len(content), f"turn {turn}: {size} of {len(content)} bytes"
            found = client.read(client.open("log", native.READ), 0, MIB)
            assert found == content, f"turn {turn}: read {len(found)} of {len(content)} bytes"


@check(*V4)
def delegation(server, guest, version):
    """Another door's stat counts what the holder of a write delegation has not sent yet."""
    file = guest(os.open, "log", os.O_CREAT | os.O_WRONLY | os.O_APPEND)
    with other_door(server) as client:
        for count in range(1, 6):
            guest(os.write, file, b"line\n")
            size = client.stat("log").size
            assert size == 5 * count, f"{size} of {5 * count} bytes"
        guest(os.close, file)
        assert client.read(client.open("log", native.READ)) == b"line\n" * 5


@check("4.2")
def reread(server, guest, version):
    """Reading 500 small files again after 5 s takes under 100 requests, and shows a change."""
    contents = {f"file-{number}": os.urandom(1000) for number in range(SMALL_FILES)}
    make_files(server.root / "small", contents)
    assert guest(inside.read_directory, "small") == contents
    time.sleep(5)
    kinds, calls = guest(inside.requests), guest(inside.calls)
    assert guest(inside.read_directory, "small") == contents
    calls, kinds = guest(inside.calls) - calls, guest(inside.requests) - kinds
    assert calls < REQUESTS_FOR_REREADING, f"{calls} requests: {dict(kinds)}"
    with other_door(server) as client:
        client.write(client.open("small/file-0"), 0, b"changed")
    assert guest(inside.read, "small/file-0").startswith(b"changed")
    remark = f"{calls} requests to read {SMALL_FILES} files again"

    # cat stats each file, and after a READ the kernel wants its new time of access.
    for options in "", ",noatime":
        guest.options += options
        guest.remount()
        counts = []
        for _ in range(3):
            calls = guest(inside.calls)
            guest.shell("cat small/file-?? small/file-??? small/file-[1-9] >/dev/null")
            counts.append(guest(inside.calls) - calls)
        assert counts[1 if options else 2] < REQUESTS_FOR_REREADING, counts
        remark += f"\nthree times with cat{options}: {counts}"
    return remark


@check("4.2")
def xattrs(server, guest, version):
    """Extended attributes are set, listed, read and removed."""
    make_files(server.root / "d", {"f": b""})
    values = {"user.empty": b"", "user.long": os.urandom(2000), "user.short": b"value"}
    for path in "d", "d/f":
        for name, value in values.items():
            guest(os.setxattr, path, name, value)
            assert os.getxattr(server.root / path, name) == value
    guest.remount()
    for path in "d", "d/f":
        names = [name for name in guest(os.listxattr, path) if name.startswith("user.")]
        assert {name: guest(os.getxattr, path, name) for name in names} == values
        with pytest.raises(FileExistsError):
            guest(os.setxattr, path, "user.short", b"", os.XATTR_CREATE)
        guest(os.removexattr, path, "user.short")
        assert "user.short" not in os.listxattr(server.root / path)
        for call in ((os.getxattr, path, "user.short"), (os.removexattr, path, "user.short"),
                     (os.setxattr, path, "user.short", b"", os.XATTR_REPLACE)):
            with pytest.raises(OSError) as raised:
                guest(*call)
            assert raised.value.errno == errno.ENODATA, raised.value


@check("4.2")
def holes(server, guest, version):
    """fallocate, punching a hole, SEEK_HOLE and SEEK_DATA."""
    content, in_share = os.urandom(3 * MIB), server.root / "f"
    file = guest(os.open, "f", os.O_CREAT | os.O_RDWR)
    guest(os.posix_fallocate, file, 0, 3 * MIB)
    assert guest(os.fstat, file).st_size == 3 * MIB <= in_share.stat().st_blocks * 512
    assert guest(inside.requests)["WRITE"] == 0, "the C library has imitated fallocate"
    guest(os.write, file, content)
    guest(inside.punch_hole, file, MIB, MIB)
    assert guest(os.lseek, file, 0, os.SEEK_HOLE) == MIB
    assert guest(os.lseek, file, MIB, os.SEEK_DATA) == 2 * MIB
    assert guest(os.lseek, file, 2 * MIB, os.SEEK_HOLE) == 3 * MIB
    with pytest.raises(OSError) as raised:
        guest(os.lseek, file, 3 * MIB, os.SEEK_DATA)
    assert raised.value.errno == errno.ENXIO, raised.value
    guest(os.close, file)
    content = content[:MIB] + bytes(MIB) + content[2 * MIB:]
    assert guest(inside.read, "f") == in_share.read_bytes() == content
    assert in_share.stat().st_blocks * 512 < 3 * MIB


@check("4.2")
def copy(server, guest, version):
    """copy_file_range copies on the server: no data crosses the network."""
    content = os.urandom(20 * MIB + 1)
    make_files(server.root / "d", {"source": content})
    source = guest(os.open, "d/source", os.O_RDONLY)
    target = guest(os.open, "d/target", os.O_CREAT | os.O_WRONLY)
    guest(os.lseek, source, 3, os.SEEK_SET)
    guest(os.lseek, target, 5, os.SEEK_SET)
    while guest(os.copy_file_range, source, target, len(content)):
        pass
    assert guest(os.fstat, target).st_size == len(content) + 2
    guest(os.close, source)
    guest(os.close, target)
    sent = guest(inside.requests)
    assert sent["COPY"] and not sent["READ"] and not sent["WRITE"], +sent
    assert (server.root / "d/target").read_bytes() == bytes(5) + content[3:]


@check("4.0")
def refused(server, guest, version):
    """Version 4.0 is refused, and a client that names no version gets 4.2."""
    with pytest.raises(AssertionError, match="Protocol not supported"):
        guest.mount(server, version)
    guest(inside.mount, guest.options.replace("vers=4.0,", ""))
    assert ",vers=4.2," in guest(inside.read, "/proc/mounts").decode()


def run_check(guest, work, version):
    """Returns whether it passed, and what is to be shown with that."""
    if not guest.process:
        guest.boot()
    server, logged = Server("--nfs-port", "0", owner=USER.pw_uid), []
    try:
        with contextlib.ExitStack() as stack:
            stack.callback(server.discard)
            stack.callback(lambda: logged.append(server.log()))
            server.start()
            guest.complaints()
            if version in SERVED:
                guest.mount(server, version)
            remark = work(server, guest, version)
            guest(inside.unmount)
    except (Exception, pytest.fail.Exception):
        detail = [traceback.format_exc(), *logged]
        with contextlib.suppress(Exception):  # it may hang
            guest(os.chdir, "/")
            detail += [f"requests: {dict(+guest(inside.requests))}", *guest.complaints()]
        guest.halt()
        return False, "\n".join(detail)
    return True, remark or ""


def parse_arguments():
    """Returns the checks to run, each as its version and its name."""
    listing = "".join(f"\n  {name:12}{work.__doc__}" for name, (work, _) in CHECKS.items())
    parser = argparse.ArgumentParser(description=__doc__, epilog="checks:" + listing,
                                     formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("words", nargs="*", metavar="CHECK|VERSION",
                        help=f"the versions are {', '.join(VERSIONS)}; all of each by default")
    words = set(parser.parse_args().words)
    if unknown := words - {*CHECKS, *VERSIONS}:
        parser.error(f"there is no check {unknown.pop()}; there are {', '.join(CHECKS)}")
    versions, names = words & set(VERSIONS) or VERSIONS, words & set(CHECKS) or CHECKS
    chosen = [(version, name) for version in VERSIONS for name, (_, suited) in CHECKS.items()
              if version in versions and version in suited and name in names]
    return chosen or parser.error("those checks are not for those versions")


def main():
    chosen = parse_arguments()
    if os.geteuid() != 0:
        sys.exit("this needs root, for its namespaces and to run tenured as another user")
    if missing := [package for package, command in PACKAGES.items() if not shutil.which(command)]:
        sys.exit(f"install these packages: {' '.join(missing)}")
    if subprocess.run([HERE / "kernel-guest", "--fetch"]).returncode != 0:
        return 1
    isolate()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that no guest stays behind
    failures, guest = 0, Guest()
    try:
        for version, name in chosen:
            began = time.monotonic()
            passed, detail = run_check(guest, CHECKS[name][0], version)
            failures += not passed
            print(f"{'passed' if passed else 'FAILED':7} {time.monotonic() - began:6.1f} s  "
                  f"{version:4} {name}", *detail.splitlines(), sep="\n    ", flush=True)
    finally:
        guest.discard()
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
