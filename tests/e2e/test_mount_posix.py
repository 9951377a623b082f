"""One mount is an ordinary directory."""

import contextlib
import ctypes
import errno
import mmap
import os
import socket
import stat
import time

import pytest

from mounts import (KIB, MIB, contents, export, exported, failing, libc, opened, read_past_kernel,
                    system_call)

KEEP_SIZE, PUNCH_HOLE = 1, 2
NO_REPLACE, EXCHANGE = 1, 2
AT_FDCWD = -100
LONG_AGO = 1_000_000_000_123_456_789


@pytest.fixture
def here(server, mount):
    """It holds writes and closes for as long as it may."""
    return mount(server, write_delay="1h", close_delay="1h")


def fallocate(file, mode, offset, length):
    system_call("fallocate64", file, mode, ctypes.c_int64(offset), ctypes.c_int64(length))


def rename(old, new, flags):
    system_call("renameat2", AT_FDCWD, bytes(old), AT_FDCWD, bytes(new), flags)


@pytest.mark.parametrize("level", ["off", "stream", "short-lived", "long-lived", "warehouse"])
def test_files_of_awkward_sizes(server, mount, level):
    here = mount(server, cache_level=level)
    sizes = (0, 1, 4095, 4096, 64 * KIB + 1, 128 * KIB, 128 * KIB + 1, MIB, 3 * MIB + 7)
    files = {str(size): os.urandom(size) for size in sizes}
    for name, data in files.items():
        (here / name).write_bytes(data)
    for name, data in files.items():
        assert (here / name).stat().st_size == len(data)
        assert read_past_kernel(here / name) == data
    here.stop()
    assert contents(server.root) == files


def test_offsets_beyond_four_gibibytes(server, here):
    with opened(here / "f") as file:
        os.pwrite(file, b"far", 5 << 30)
        assert os.pread(file, 10, (5 << 30) - 2) == b"\0\0far"
        os.fsync(file)
    assert (server.root / "f").stat().st_size == (5 << 30) + 3


def test_the_usual_errors(here):
    (here / "d").mkdir()
    (here / "d" / "f").touch()
    (here / "empty").mkdir()
    for number, call, *names in [
            (errno.ENOENT, os.stat, "missing"), (errno.ENOENT, os.unlink, "missing"),
            (errno.ENOENT, os.mkdir, "missing/d"), (errno.EEXIST, os.mkdir, "d"),
            (errno.ENOTEMPTY, os.rmdir, "d"), (errno.ENOTEMPTY, os.rename, "empty", "d"),
            (errno.ENOTDIR, os.rmdir, "d/f"), (errno.EISDIR, os.unlink, "d"),
            (errno.EINVAL, os.rename, "d", "d/below"), (errno.EEXIST, os.link, "d/f", "empty"),
            (errno.ENAMETOOLONG, os.mkdir, "x" * 256), (errno.ENAMETOOLONG, os.stat, "x" * 256)]:
        with failing(number):
            call(*(here / name for name in names))
    with failing(errno.EEXIST):
        os.open(here / "d" / "f", os.O_CREAT | os.O_EXCL)
    assert contents(here) == {"d": None, "d/f": b"", "empty": None}


def test_append_goes_to_the_end_wherever_the_offset_is(server, here):
    (here / "f").write_bytes(b"one ")
    with opened(here / "f", os.O_WRONLY | os.O_APPEND) as log, opened(here / "f") as plain:
        os.write(log, b"two ")
        os.pwrite(plain, b"three ", 8)
        os.lseek(log, 0, os.SEEK_SET)
        os.write(log, b"four")
        assert os.pread(plain, 100, 0) == b"one two three four"
        os.fsync(log)
    assert exported(server, "f") == b"one two three four"


@pytest.mark.parametrize("flag", ["O_SYNC", "O_DSYNC"])
def test_a_synchronous_write_is_not_held(server, here, flag):
    with opened(here / "f", os.O_WRONLY | os.O_CREAT | getattr(os, flag)) as file:
        os.write(file, b"at once")
        assert exported(server, "f") == b"at once"


@pytest.mark.parametrize("sync", [os.fsync, os.fdatasync])
def test_fsync_through_any_handle_sends_the_files_writes(server, here, sync):
    (here / "f").write_bytes(b"held")
    with opened(here / "f", os.O_RDONLY) as file, opened(here, os.O_RDONLY) as folder:
        sync(file)
        assert exported(server, "f") == b"held"
        sync(folder)


def test_direct_and_cached_handles_agree(here):
    with (opened(here / "f") as cached, opened(here / "f", os.O_RDWR | os.O_DIRECT) as direct,
          mmap.mmap(-1, 4096) as aligned):
        os.write(cached, b"c" * 4096)
        assert os.preadv(direct, [aligned], 0) == 4096 and aligned[:] == b"c" * 4096
        aligned[:] = b"d" * 4096
        os.pwrite(direct, aligned, 0)
        assert os.pread(cached, 8192, 0) == read_past_kernel(cached) == b"d" * 4096


def test_truncation_discards_held_writes_and_cached_bytes(server, here):
    (here / "f").write_bytes(b"x" * MIB)
    with opened(here / "f") as earlier, opened(here / "f", os.O_WRONLY | os.O_TRUNC) as file:
        assert os.fstat(earlier).st_size == 0 and os.pread(earlier, 10, 0) == b""
        os.write(file, b"0123456789")
        os.ftruncate(file, 4)
        os.truncate(here / "f", 100_000)
        assert read_past_kernel(earlier) == b"0123" + bytes(99_996)
    here.stop()
    assert exported(server, "f") == b"0123" + bytes(99_996)


@pytest.mark.parametrize("level", ["off", "long-lived"])
def test_a_shared_mapping(server, mount, level):
    data = export(server, "f", MIB + 100)
    with opened(mount(server, cache_level=level) / "f") as file, mmap.mmap(file, 0) as view:
        assert view[:] == data
        view[4090:4100] = b"via memory"
        os.pwrite(file, b"via a call", MIB)
        assert os.pread(file, 10, 4090) == b"via memory" and view[MIB:MIB + 10] == b"via a call"
        view.flush()
        assert exported(server, "f") == view[:]


def test_a_mapping_is_saved_though_its_file_was_closed_first(server, here):
    map_file = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p, ctypes.c_size_t,
                                *[ctypes.c_int] * 3, ctypes.c_int64)(("mmap64", libc))
    (here / "f").write_bytes(b"." * 8)
    with opened(here / "f", os.O_RDWR | os.O_APPEND) as file:  # Python's mmap would keep it open
        address = map_file(None, 8, mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_SHARED, file, 0)
    assert address != ctypes.c_void_p(-1).value
    ctypes.memmove(address, b"late", 4)
    system_call("munmap", ctypes.c_void_p(address), ctypes.c_size_t(8))
    here.stop()
    assert exported(server, "f") == b"late...."


def test_listings_and_lookups_count_held_writes(here):
    data = os.urandom(300_000)
    with opened(here / "f") as file:
        os.write(file, data)
        os.link(here / "f", here / "link")
        os.write(file, data)
        (here / "other").touch()
        sizes = {entry.name: entry.stat().st_size for entry in os.scandir(here)}
        assert sizes == {"f": 600_000, "link": 600_000, "other": 0}
        assert os.pread(file, MIB, 0) == 2 * data


def test_hard_links_are_one_file(server, here):
    (here / "d").mkdir()
    first, second = here / "first", here / "d" / "second"
    first.write_bytes(b"one")
    os.link(first, second)
    assert second.read_bytes() == b"one" and first.samefile(second)
    with open(second, "ab") as file:
        file.write(b" two")
    assert first.read_bytes() == b"one two" and first.stat().st_nlink == 2
    first.unlink()
    assert second.stat().st_nlink == 1
    here.stop()
    assert contents(server.root) == {"d": None, "d/second": b"one two"}


def test_symbolic_links(server, here, tmp_path):
    (tmp_path / "outside").write_text("the client's own")
    (here / "f").write_text("inside")
    links = {"near": "f", "far": str(tmp_path / "outside"), "dangling": "x/" * 500, "loop": "loop"}
    for name, text in links.items():
        (here / name).symlink_to(text)
        assert os.readlink(here / name) == os.readlink(server.root / name) == text
        assert (here / name).lstat().st_size == len(text)
    assert (here / "near").read_text() == "inside"
    assert (here / "far").read_text() == "the client's own"
    with failing(errno.ELOOP):
        (here / "loop").stat()
    os.utime(here / "near", ns=(LONG_AGO, LONG_AGO), follow_symlinks=False)
    assert (here / "near").lstat().st_mtime_ns == LONG_AGO != (here / "f").stat().st_mtime_ns


@pytest.mark.parametrize("make", [os.mknod, os.mkdir])
def test_extended_attributes(server, here, make):
    path, large = here / "f", os.urandom(2000)
    make(path)
    assert os.listxattr(path) == []
    with failing(errno.ENODATA):
        os.getxattr(path, "user.a")
    with failing(errno.ENODATA):
        os.setxattr(path, "user.a", b"", os.XATTR_REPLACE)
    os.setxattr(path, "user.a", large, os.XATTR_CREATE)
    os.setxattr(path, "user.empty", b"")
    with failing(errno.EEXIST):
        os.setxattr(path, "user.a", b"", os.XATTR_CREATE)
    assert os.getxattr(path, "user.a") == os.getxattr(server.root / "f", "user.a") == large
    assert libc.getxattr(bytes(path), b"user.a", None, ctypes.c_size_t(0)) == len(large)
    assert os.getxattr(path, "user.empty") == b""
    assert sorted(os.listxattr(path)) == ["user.a", "user.empty"]
    os.removexattr(path, "user.a")
    assert os.listxattr(path) == ["user.empty"]
    with failing(errno.ENODATA):
        os.removexattr(path, "user.a")


def test_the_servers_own_attributes_cannot_be_set(server, here):
    (here / "f").touch()
    with failing(errno.EACCES, errno.EPERM, errno.EOPNOTSUPP):
        os.setxattr(here / "f", "user.tenure.mine", b"x")
    assert "user.tenure.mine" not in os.listxattr(server.root / "f")


def test_allocating_and_punching(server, here):
    with opened(here / "f") as file:
        os.write(file, b"x" * 300_000)
        fallocate(file, 0, 0, MIB)
        fallocate(file, KEEP_SIZE, 0, 2 * MIB)
        assert os.fstat(file).st_size == MIB
        assert (server.root / "f").stat().st_blocks * 512 >= 2 * MIB
        os.pwrite(file, b"y" * 1000, 500)
        fallocate(file, KEEP_SIZE | PUNCH_HOLE, 1000, 200_000)
        expected = (b"x" * 500 + b"y" * 500 + bytes(200_000) + b"x" * 99_000).ljust(MIB, b"\0")
        assert os.pread(file, 2 * MIB, 0) == read_past_kernel(file) == expected
        os.fsync(file)
    assert exported(server, "f") == expected


def test_seeking_finds_holes_and_held_data(here):
    with opened(here / "f") as file:
        os.ftruncate(file, 8 * MIB)
        os.pwrite(file, b"x" * MIB, 0)
        os.fsync(file)
        os.pwrite(file, b"x" * MIB, 4 * MIB)
        assert os.lseek(file, 10, os.SEEK_DATA) == 10
        assert os.lseek(file, 0, os.SEEK_HOLE) == MIB
        assert os.lseek(file, MIB, os.SEEK_DATA) == 4 * MIB
        assert os.lseek(file, 4 * MIB, os.SEEK_HOLE) == 5 * MIB
        assert os.lseek(file, 6 * MIB, os.SEEK_HOLE) == 6 * MIB
        for offset, whence in (5 * MIB, os.SEEK_DATA), (8 * MIB, os.SEEK_HOLE):
            with failing(errno.ENXIO):
                os.lseek(file, offset, whence)


def test_a_copy_stays_on_the_server(server, mount):
    data = export(server, "source", 16 * MIB)
    here = mount(server)
    with (here.counting() as rise, opened(here / "source", os.O_RDONLY) as source,
          opened(here / "target") as target):
        while os.copy_file_range(source, target, 64 * MIB):
            pass
        assert os.fstat(target).st_size == len(data)
    assert rise["bytes-fetched"] + rise["bytes-sent"] < MIB
    assert exported(server, "target") == (here / "target").read_bytes() == data


def test_a_copy_sees_held_writes_on_both_sides(here):
    with opened(here / "source") as source, opened(here / "target") as target:
        os.write(source, b"abcdef")
        os.write(target, b"......")
        assert os.copy_file_range(source, target, 100, 2, 4) == 4
        assert os.pread(target, 100, 0) == read_past_kernel(target) == b"....cdef"


def test_a_fifo(server, here):
    os.mkfifo(here / "fifo", 0o600)
    for path in here / "fifo", server.root / "fifo":
        assert path.stat().st_mode == stat.S_IFIFO | 0o600
    with opened(here / "fifo", os.O_RDWR) as fifo:
        os.write(fifo, b"through")
        assert os.read(fifo, 100) == b"through"
    (here / "fifo").unlink()
    assert os.listdir(server.root) == []


def test_a_socket(server, here):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as own:
        own.bind(str(here / "socket"))
        assert (here / "socket").is_socket() and (server.root / "socket").is_socket()
        own.sendto(b"through", str(here / "socket"))
        assert own.recv(100) == b"through"


def test_a_device_cannot_be_made(server, here):
    with failing(errno.EPERM, errno.EACCES, errno.EOPNOTSUPP, errno.EINVAL):
        os.mknod(here / "null", stat.S_IFCHR | 0o600, os.stat(os.devnull).st_rdev)
    assert os.listdir(server.root) == []


def test_statfs_describes_the_servers_disk(server, here):
    ours, theirs = os.statvfs(here), os.statvfs(server.root)
    assert abs(ours.f_blocks * ours.f_frsize - theirs.f_blocks * theirs.f_frsize) < MIB
    assert 0 < ours.f_bavail <= ours.f_bfree <= ours.f_blocks
    assert ours.f_namemax == 255


@pytest.mark.parametrize("fate", ["unlinked", "renamed over"])
def test_an_open_file_outlives_its_name(server, here, fate):
    with opened(here / "f") as file:
        os.write(file, b"old content")
        if fate == "unlinked":
            (here / "f").unlink()
            (here / "f").write_bytes(b"new")
        else:
            (here / "next").write_bytes(b"new")
            (here / "next").rename(here / "f")
        os.ftruncate(file, 4)
        os.pwrite(file, b"file", 4)
        os.fchmod(file, 0o604)
        os.fsync(file)
        found = os.fstat(file)
        assert (found.st_size, found.st_nlink, stat.S_IMODE(found.st_mode)) == (8, 0, 0o604)
        assert read_past_kernel(file) == b"old file"
        assert contents(here) == {"f": b"new"} and os.listdir(server.root) == ["f"]
    here.stop()
    assert contents(server.root) == {"f": b"new"}


def test_a_file_that_was_only_read_outlives_its_name(server, mount):
    data = export(server, "f", 2 * MIB)
    here = mount(server)
    assert (here / "f").stat().st_size == len(data)
    with opened(here / "f", os.O_RDONLY) as file:
        (here / "f").unlink()
        assert read_past_kernel(file) == data


def test_held_writes_follow_a_renamed_directory(server, here):
    (here / "old" / "sub").mkdir(parents=True)
    (here / "old" / "sub" / "closed").write_bytes(b"closed")
    with opened(here / "old" / "sub" / "open") as file:
        (here / "old").rename(here / "new")
        os.write(file, b"open")
    expected = {"new": None, "new/sub": None, "new/sub/closed": b"closed", "new/sub/open": b"open"}
    assert contents(here) == expected
    here.stop()
    assert contents(server.root) == expected


def test_rename_flags(here):
    for name in "ab":
        (here / name).write_text(name)
    with failing(errno.EEXIST):
        rename(here / "a", here / "b", NO_REPLACE)
    rename(here / "a", here / "c", NO_REPLACE)
    assert contents(here) == {"b": b"b", "c": b"a"}
    # The protocol has no exchange, which must not be taken for a plain rename.
    with failing(errno.EINVAL):
        rename(here / "b", here / "c", EXCHANGE)
    assert contents(here) == {"b": b"b", "c": b"a"}


@pytest.mark.parametrize("when", ["before the close", "after the close"])
def test_a_time_that_was_set_survives_the_upload(server, here, when):
    with opened(here / "f") as file:
        os.write(file, b"held")
        if when == "before the close":
            os.utime(file, ns=(LONG_AGO, LONG_AGO))
    if when == "after the close":
        os.utime(here / "f", ns=(LONG_AGO, LONG_AGO))
    assert (here / "f").stat().st_mtime_ns == LONG_AGO
    here.stop()
    assert (server.root / "f").stat().st_mtime_ns == LONG_AGO and exported(server, "f") == b"held"


def test_a_write_sets_the_time_and_its_upload_does_not(server, here):
    with opened(here / "f") as file:
        os.utime(file, ns=(LONG_AGO, LONG_AGO))
        os.write(file, b"held")
        written = os.fstat(file).st_mtime_ns
        assert written / 1e9 == pytest.approx(time.time(), abs=3600)
        here.settled()
        os.fsync(file)
        assert os.fstat(file).st_mtime_ns == (server.root / "f").stat().st_mtime_ns == written


def test_caching_a_file_changes_no_times(server, mount):
    def times(path):
        return path.stat().st_mtime_ns, path.stat().st_ctime_ns

    data = export(server, "f", MIB)
    before = times(server.root / "f")
    here = mount(server, cache_level="warehouse")
    with opened(here / "f") as file:
        assert read_past_kernel(file) == data
    assert times(here / "f") == before
    here.stop()
    assert times(server.root / "f") == before


def test_a_file_created_read_only_can_be_written_through_that_handle(start_server, mount):
    server = start_server(owner=65534 if os.geteuid() == 0 else None)  # root may write anything
    here = mount(server, write_delay="1h")
    with opened(here / "object", os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o444) as file:
        os.write(file, b"as git does it")
    (here / "object").rename(here / "final")
    here.stop()
    assert exported(server, "final") == b"as git does it"
    assert (server.root / "final").stat().st_mode & 0o222 == 0


def test_modes_and_the_umask(server, here):
    usual = os.umask(0o027)
    try:
        (here / "f").touch(0o666)
        (here / "d").mkdir(0o777)
    finally:
        os.umask(usual)
    for top in here, server.root:
        assert [stat.S_IMODE((top / name).stat().st_mode) for name in "fd"] == [0o640, 0o750]
    (here / "f").chmod(0o705)
    assert (here / "f").stat().st_mode == (server.root / "f").stat().st_mode == 0o100705


def test_files_belong_to_whoever_mounted(start_server, mount):
    here = mount(start_server(owner=65534 if os.geteuid() == 0 else None))
    (here / "f").touch()
    os.chown(here / "f", os.getuid(), os.getgid())
    with failing(errno.EPERM):
        os.chown(here / "f", os.getuid() + 1, -1)
    for found in os.stat(here), os.stat(here / "f"):
        assert (found.st_uid, found.st_gid) == (os.getuid(), os.getgid())


def test_inode_numbers_stay_and_agree_with_listings(server, mount):
    def numbers():
        listed = {entry.name: entry.inode() for entry in os.scandir(here)}
        assert listed == {name: os.lstat(here / name).st_ino for name in listed}
        return listed

    export(server, "d/f", 10)
    export(server, "f", 10)
    (server.root / "link").symlink_to("f")
    here, there = mount(server), mount(server)
    first = numbers()
    assert len(set(first.values())) == 3
    (here / "f").rename(here / "g")
    (there / "g").write_bytes(b"changed elsewhere")
    (there / "g").rename(there / "f")
    assert numbers() == first


@pytest.fixture
def wide(server):
    """The names in a directory that takes many replies to list."""
    names = [f"{number:05}-{'x' * (number % 200)}" for number in range(5000)]
    (server.root / "wide").mkdir()
    for name in names:
        (server.root / "wide" / name).touch()
    return names


def test_a_rewound_listing_begins_again_and_is_up_to_date(server, wide, mount):
    here = mount(server)
    with opened(here / "wide", os.O_RDONLY) as folder:  # Python rewinds it after each listing
        with os.scandir(folder) as entries:
            assert next(entries).name in wide
        assert sorted(os.listdir(folder)) == wide
        (here / "wide" / wide[0]).rename(here / "wide" / "last")
        assert sorted(os.listdir(folder)) == [*wide[1:], "last"]


def test_unlinking_while_listing_misses_nothing(server, wide, mount):
    here, seen = mount(server), []
    with os.scandir(here / "wide") as entries:
        for entry in entries:
            seen.append(entry.name)
            os.unlink(entry)
    assert sorted(seen) == wide
    (here / "wide").rmdir()
    assert os.listdir(server.root) == []


def test_odd_names(server, here):
    names = [" ", "-", "...", "a\nb", "*", "?", "a\\b", "a:b", "100%25", "trailing.", "CON", "Case",
             "case", "\u00e9", "e\u0301", "😀", "x" * 255, os.fsdecode(b"\xff\xfe")]
    files = {name: os.fsencode(name) for name in names}
    for name, data in files.items():
        (here / name).write_bytes(data)
    assert contents(here) == files and not (here / "CASE").exists()
    here.stop()
    assert contents(server.root) == contents(here.start()) == files


def test_a_tree_goes_as_deep_as_a_path_can_name(here):
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(opened(here, os.O_RDONLY))
        for _ in range(20):
            os.mkdir("x" * 200, dir_fd=folder)
            folder = os.open("x" * 200, os.O_RDONLY, dir_fd=folder)
            stack.callback(os.close, folder)
        with failing(errno.ENAMETOOLONG):
            os.mkdir("x" * 200, dir_fd=folder)
        os.symlink("bottom", "link", dir_fd=folder)
        assert os.listdir(folder) == ["link"] and os.readlink("link", dir_fd=folder) == "bottom"


def test_a_read_only_share(start_server, mount):
    server = start_server("--read-only")
    data = export(server, "f", 100)
    here = mount(server)
    path = here / "f"
    for change in (lambda: path.write_bytes(b"x"), (here / "new").touch, (here / "new").mkdir,
                   path.unlink, lambda: path.rename(here / "new"), lambda: path.chmod(0o600),
                   lambda: os.truncate(path, 0), lambda: os.setxattr(path, "user.a", b"x")):
        with failing(errno.EROFS):
            change()
    assert contents(here) == contents(server.root) == {"f": data}
