"""Two mounts of one share behave like one local disk.

Each test fills one mount's caches, makes a change through the other, and looks at once.
"""

import contextlib
import errno
import mmap
import os
import random
import signal
import stat
from pathlib import Path

import pytest

from harness import wait_until
from mounts import KIB, MIB, contents, export, failing, opened

pytestmark = pytest.mark.threaded

ROUNDS = 30
SEEDS = range(int(os.environ.get("TENURE_MOUNT_SEEDS", 4)))
HOLDING = {"write_delay": "1h", "close_delay": "1h"}


@pytest.fixture
def server(start_server):
    """A break that goes unanswered is never timed out, so a deadlock stays one."""
    return start_server("--set", "break-timeout=1h")


@pytest.fixture
def a(server, mount):
    return mount(server, **HOLDING)


@pytest.fixture
def b(server, mount):
    return mount(server, **HOLDING)


def turns(a, b):
    """Gives distinct data of one length, a writer and a reader. They swap every third time."""
    for number in range(ROUNDS):
        yield b"round %04d" % number, *((a, b) if number // 3 % 2 else (b, a))


@pytest.mark.parametrize("level", ["off", "stream", "short-lived", "long-lived", "warehouse"])
def test_open_files_see_each_others_writes(server, mount, level):
    expected = bytearray(export(server, "f", 300 * KIB))
    a, b = (mount(server, cache_level=level, **HOLDING) for _ in "ab")
    choose = random.Random(0)
    with opened(a / "f") as first, opened(b / "f") as second:
        for data, writer, reader in turns(first, second):
            at = choose.randrange(len(expected) - len(data))
            os.pwrite(writer, data, at)
            expected[at:at + len(data)] = data
            assert os.pread(reader, MIB, 0) == expected


def test_a_file_that_is_written_anew(a, b):
    for data, writer, reader in turns(a, b):
        (writer / "f").write_bytes(data)
        os.utime(writer / "f", (1, 1))  # so neither size nor time tells of the change
        assert (reader / "f").read_bytes() == data


def test_stat_counts_writes_that_are_held_elsewhere(a, b):
    with opened(a / "f") as file:
        for size in range(1, ROUNDS):
            os.write(file, b"x")
            found = (b / "f").stat()
            assert (found.st_size, found.st_mtime_ns) == (size, os.fstat(file).st_mtime_ns)
            os.write(file, b"y")
            assert [entry.stat().st_size for entry in os.scandir(b)] == [size + 1]
            os.ftruncate(file, size)
            os.lseek(file, size, os.SEEK_SET)


def test_a_reader_at_the_end_sees_appends(a, b):
    with (opened(a / "log", os.O_WRONLY | os.O_CREAT | os.O_APPEND) as log,
          opened(b / "log", os.O_RDONLY) as tail):
        for data, _, _ in turns(a, b):
            assert os.read(tail, 100) == b""
            os.write(log, data)
            assert os.read(tail, 100) == data


def test_a_read_within_the_old_size_finds_the_new_end(a, b):
    for number in range(5 * ROUNDS):
        with opened(a / str(number)) as file:
            os.pwrite(file, bytes(70_000), 130 * KIB)
            (b / str(number)).write_bytes(b"x")
            # The kernel makes two requests of this, and believes the first that comes back short.
            assert len(os.pread(file, 70_000, 117 * KIB)) == 0


def test_truncation(a, b):
    (a / "f").write_bytes(b"x" * 200_000)
    with opened(b / "f", os.O_RDONLY) as file:
        assert os.pread(file, MIB, 0) == b"x" * 200_000
        os.truncate(a / "f", 5)
        assert os.fstat(file).st_size == 5
        os.truncate(a / "f", 200_000)
        assert os.pread(file, MIB, 0) == b"xxxxx" + bytes(199_995)


@pytest.mark.parametrize("make, remove", [
    (Path.touch, Path.unlink), (Path.mkdir, Path.rmdir), (os.mkfifo, Path.unlink),
    (lambda path: path.symlink_to("nowhere"), Path.unlink)], ids=["file", "dir", "fifo", "link"])
def test_names_come_and_go(a, b, make, remove):
    for _, writer, reader in turns(a, b):
        assert not os.path.lexists(reader / "name") and os.listdir(reader) == []
        make(writer / "name")
        assert os.path.lexists(reader / "name") and os.listdir(reader) == ["name"]
        remove(writer / "name")


def test_a_name_changes_its_kind(a, b):
    for data, writer, reader in turns(a, b):
        (writer / "name").symlink_to(data.decode())
        assert os.readlink(reader / "name") == data.decode()
        (writer / "name").unlink()
        (writer / "name").mkdir()
        assert os.listdir(reader / "name") == []
        (writer / "name").rmdir()
        (writer / "name").write_bytes(data)
        assert (reader / "name").read_bytes() == data
        (writer / "name").unlink()


def test_saving_by_rename(a, b):
    for data, writer, reader in turns(a, b):
        (writer / "draft").write_bytes(data)
        (writer / "draft").rename(writer / "doc")
        assert (reader / "doc").read_bytes() == data and os.listdir(reader) == ["doc"]


def test_a_renamed_directory_takes_its_tree_along(a, b):
    (a / "old" / "sub").mkdir(parents=True)
    (a / "old" / "sub" / "f").write_bytes(b"data")
    assert (b / "old" / "sub" / "f").read_bytes() == b"data" and not (b / "new").exists()
    with opened(b / "old" / "sub", os.O_RDONLY) as folder:
        (a / "old").rename(a / "new")
        assert not (b / "old" / "sub" / "f").exists()
        os.mkdir("made", dir_fd=folder)
    assert contents(a) == contents(b) == {"new": None, "new/sub": None, "new/sub/f": b"data",
                                          "new/sub/made": None}


@pytest.mark.parametrize("make", [Path.touch, Path.mkdir])
def test_attributes(a, b, make):
    make(a / "f")
    for number, (data, writer, reader) in enumerate(turns(a, b)):
        (writer / "f").chmod(0o700 + number)
        assert stat.S_IMODE((reader / "f").stat().st_mode) == 0o700 + number
        os.utime(writer / "f", (number, number))
        assert (reader / "f").stat().st_mtime == number
        os.setxattr(writer / "f", "user.round", data)
        assert os.getxattr(reader / "f", "user.round") == data


def test_a_directorys_time_shows_a_change_of_its_entries(a, b):
    (a / "d").mkdir()
    for number, (_, writer, reader) in enumerate(turns(a, b)):
        os.utime(writer / "d", (1, 1))
        assert (reader / "d").stat().st_mtime == 1
        (writer / "d" / str(number)).touch()
        assert (reader / "d").stat().st_mtime_ns == (writer / "d").stat().st_mtime_ns > 10**9


def test_hard_links(a, b):
    (a / "first").write_bytes(b"one")
    assert (b / "first").stat().st_nlink == 1
    os.link(a / "first", a / "second")
    assert (b / "first").stat().st_nlink == 2 and (b / "first").read_bytes() == b"one"
    (a / "second").write_bytes(b"two")
    assert (b / "first").read_bytes() == b"two"
    (a / "second").unlink()
    assert (b / "first").stat().st_nlink == 1


@pytest.mark.parametrize("fate", ["unlinked", "renamed over"])
@pytest.mark.parametrize("access", ["O_RDONLY", "O_RDWR"])
def test_an_open_file_outlives_its_name(server, mount, fate, access):
    data = export(server, "f", 2 * MIB)
    export(server, "next", 10)
    a, b = mount(server), mount(server)
    assert len(os.listdir(b)) == 2 and (b / "f").stat().st_nlink == 1
    with opened(b / "f", getattr(os, access)) as file:
        (a / "f").unlink() if fate == "unlinked" else (a / "next").rename(a / "f")
        assert os.fstat(file).st_nlink == 0 and os.pread(file, 4 * MIB, 0) == data


def test_a_mapping_sees_writes(a, b):
    (a / "f").write_bytes(bytes(10))
    with (opened(a / "f") as writer, opened(b / "f", os.O_RDONLY) as file,
          mmap.mmap(file, 0, prot=mmap.PROT_READ) as view):
        for data, _, _ in turns(a, b):
            os.pwrite(writer, data, 0)
            assert view[:] == data


def test_mappings_on_both_sides_agree_after_msync(a, b):
    (a / "f").write_bytes(bytes(10))
    with (opened(a / "f") as first, opened(b / "f") as second,
          mmap.mmap(first, 0) as one, mmap.mmap(second, 0) as other):
        for data, writer, reader in turns(one, other):
            writer[:] = data
            writer.flush()
            assert reader[:] == data


def test_a_working_directory_survives_changes_around_it(a, b, agent):
    (a / "project" / "sub").mkdir(parents=True)
    shell = agent()
    shell(os.chdir, b / "project" / "sub")
    for folder in "", "project", "project/sub":
        (a / folder / "new").touch()
        assert shell(os.getcwd) == str(b / "project" / "sub")
    assert shell(os.listdir) == ["new"]


def at_once(agent, *calls):
    """Runs each (function, argument...) in a process of its own, and returns the results."""
    agents = [agent() for _ in calls]
    for each, call in zip(agents, calls):
        each.begin(*call)
    return [each.result() for each in agents]


def lines_of(writer):
    return [b"%d %d %s\n" % (writer, number, b"." * number) for number in range(100)]


def append(path, writer):
    with opened(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND) as log:
        for line in lines_of(writer):
            os.write(log, line)


def test_appends_in_turn_keep_their_order(a, b):
    flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND
    with opened(a / "log", flags) as first, opened(b / "log", flags) as second:
        for data, writer, _ in turns(first, second):
            os.write(writer, data)
    expected = b"".join(data for data, _, _ in turns(a, b))
    assert (a / "log").read_bytes() == (b / "log").read_bytes() == expected


def test_appends_at_once_lose_nothing(a, b, agent):
    at_once(agent, *((append, side / "log", writer) for writer, side in enumerate([a, b, a, b])))
    assert (a / "log").read_bytes() == (b / "log").read_bytes()
    lines = (a / "log").read_bytes().splitlines(keepends=True)
    assert sorted(lines, key=lambda line: line[0]) == sum(map(lines_of, range(4)), [])


def claim(top):
    won = []
    for number in range(100):
        with contextlib.suppress(FileExistsError):
            (top / str(number)).touch(exist_ok=False)
            won.append(number)
    return won


def test_an_exclusive_create_has_one_winner(a, b, agent):
    assert sorted(sum(at_once(agent, (claim, a.path), (claim, b.path)), [])) == list(range(100))


def save_versions(top, last):
    for version in range(1, last + 1):
        (top / "draft").write_text(str(version))
        (top / "draft").rename(top / "doc")


def follow_versions(top, last):
    seen = [0]
    while seen[-1] < last:
        with opened(top / "doc", os.O_RDONLY) as file:
            seen.append(int(os.read(file, 100)))
    return seen == sorted(seen)


def test_a_name_that_is_renamed_over_is_never_missing(a, b, agent):
    (a / "doc").write_text("0")
    assert at_once(agent, (save_versions, a.path, 200), (follow_versions, b.path, 200))[1]


def replace_until_over(top, is_link):
    while not (top / "over").exists():
        (top / "next").symlink_to("text") if is_link else (top / "next").write_bytes(b"text")
        (top / "next").rename(top / "name")


def use_often(top, use):
    try:
        for _ in range(500):
            use(top / "name")
    finally:
        (top / "over").touch()


def open_for_writing(path):
    os.close(os.open(path, os.O_WRONLY))


def empty(path):
    os.truncate(path, 0)


@pytest.mark.parametrize("use", [open_for_writing, empty, os.readlink, os.lstat])
def test_a_name_that_is_renamed_over_can_always_be_used(a, b, agent, use):
    is_link = use in (os.readlink, os.lstat)
    (a / "name").symlink_to("text") if is_link else (a / "name").touch()
    at_once(agent, (replace_until_over, a.path, is_link), (use_often, b.path, use))


def test_a_removed_directory_that_is_open_has_attributes(a):
    (a / "d").mkdir()
    with opened(a / "d", os.O_RDONLY) as directory:
        (a / "d").rmdir()
        assert stat.S_ISDIR(os.fstat(directory).st_mode) and os.fstat(directory).st_nlink == 0


def test_a_directory_that_is_never_released_is_freed(a):
    """LeakSanitizer is the judge, when the mount ends."""
    (a / "f").touch()
    with os.scandir(a) as entries:
        assert next(entries).name == "f"
        a.stop(by_signal=signal.SIGTERM)


def write_and_check_page(top):
    try:
        with opened(top / "f") as file:
            for number in range(2000):
                os.pwrite(file, b"%08d" % number * 512, 0)
            wait_until(lambda: os.pread(file, 8, 0) == b"%08d" % number)
    finally:
        (top / "over").touch()


def use_page_until_over(top, page, writes):
    with opened(top / "f") as file:
        while not (top / "over").exists():
            os.pwrite(file, b"x", page * 4096) if writes else os.pread(file, 4096, page * 4096)


def test_a_page_that_is_written_read_and_broken_at_once_ends_up_right(server, a, b, agent):
    export(server, "f", 8192)
    at_once(agent, (write_and_check_page, a.path), (use_page_until_over, a.path, 0, False),
            (use_page_until_over, b.path, 1, True))


def read_ahead_widely(top):
    try:
        with opened(top / "f", os.O_RDONLY) as file:
            for _ in range(10):
                os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
                for offset in reversed(range(0, 16 * MIB, 64 * KIB)):
                    os.posix_fadvise(file, offset, 4096, os.POSIX_FADV_WILLNEED)
                for offset in range(0, 16 * MIB, 64 * KIB):
                    assert len(os.pread(file, 4096, offset)) == 4096
    finally:
        (top / "over").touch()


def test_a_break_with_more_reads_than_the_kernel_sends_at_once(server, a, b, agent):
    export(server, "f", 16 * MIB)
    at_once(agent, (read_ahead_widely, a.path), (use_page_until_over, b.path, 1, True))


def rename_in_a_ring(top):
    try:
        for number in range(300):
            (top / str(number % 8)).rename(top / str((number + 1) % 8))
    finally:
        (top / "over").touch()


def look_up_until_over(top):
    number = 0
    while not (top / "over").exists():
        number += 1
        for name in str(number % 8), f"missing-{number}":
            os.path.lexists(top / name)
        if number % 16 == 0:
            os.listdir(top)
    return [name for name in "01234567" if (top / name).exists()]


def test_renames_under_a_storm_of_lookups(a, b, agent):
    (a / "0").touch()
    found = at_once(agent, (rename_in_a_ring, a.path), *3 * [(look_up_until_over, b.path)])
    assert found[1:] == 3 * [["4"]]


def meddle(top, worker):
    """Needs the kernel's locks on the pages and directories that the others make it invalidate."""
    with opened(top / "shared") as shared:
        for number in range(100):
            os.pwrite(shared, b"%04d" % number, 4 * worker)
            assert os.pread(shared, 16, 0)[4 * worker:][:4] == b"%04d" % number
            source, target = ("left", "right") if (worker + number) % 2 else ("right", "left")
            (top / source / f"new-{worker}").write_bytes(b"%d" % number)
            (top / source / f"new-{worker}").rename(top / target / str(worker))
            os.path.exists(top / target / str(3 - worker))
            os.listdir(top / source)


@pytest.mark.parametrize("round_trip", [0, 0.001])
def test_both_sides_busy_in_the_same_places(server, start_proxy, mount, agent, round_trip):
    a, b = mount(server), mount(server, round_trip and start_proxy(server, round_trip).url)
    for name in "left", "right":
        (a / name).mkdir()
    (a / "shared").write_bytes(bytes(16))
    at_once(agent, *((meddle, side.path, worker) for worker, side in enumerate([a, b, a, b])))
    found = contents(a)
    assert found == contents(b) and found["shared"] == 4 * b"0099" and len(found) == 3 + 8


def test_a_directory_that_was_filled_elsewhere_is_not_removed(a, b):
    (a / "d").mkdir()
    assert os.listdir(a / "d") == []
    (b / "d" / "f").touch()
    with failing(errno.ENOTEMPTY):
        (a / "d").rmdir()


def describe(found):
    """The part of a stat that is the same on any file system."""
    return found.st_mode if stat.S_ISDIR(found.st_mode) else (found.st_mode, found.st_size,
                                                              found.st_nlink)


class Replica:
    """Does the steps of the model test. `tops` are two views of one directory."""

    def __init__(self, *tops):
        self.tops, self.files = tops, {}

    def close(self):
        while self.files:
            os.close(self.files.popitem()[1])

    def open(self, slot, path, flags):
        if slot in self.files:
            os.close(self.files.pop(slot))
        if not path.is_dir():
            self.files[slot] = os.open(path, flags, 0o600)

    def do(self, verb, side, slot, name, other_name, flags, offset, data):
        path, other = self.tops[side] / name, self.tops[side] / other_name
        file = self.files.get((side, slot), -1)
        try:
            return {
                "open": lambda: self.open((side, slot), path, flags),
                "pread": lambda: os.pread(file, 70_000, offset),
                "pwrite": lambda: os.pwrite(file, data, offset),
                "ftruncate": lambda: os.ftruncate(file, offset),
                "fstat": lambda: describe(os.fstat(file)),
                "read": path.read_bytes,
                "write": lambda: path.write_bytes(data),
                "lstat": lambda: describe(path.lstat()),
                "chmod": lambda: path.chmod(0o700 | offset % 64),
                "list": lambda: sorted(os.listdir(path.parent)),
                "rename": lambda: os.rename(path, other),
                "link": lambda: os.link(path, other, follow_symlinks=False),
                "symlink": lambda: path.symlink_to(other.name),
                "readlink": lambda: os.readlink(path),
                "unlink": path.unlink,
                "mkdir": path.parent.mkdir,
                "rmdir": path.parent.rmdir if "/" in name else path.rmdir,
            }[verb]()
        except OSError as error:
            return errno.errorcode[error.errno]


def random_steps(seed, count):
    choose = random.Random(seed)
    verbs = {"open": 4, "pread": 6, "pwrite": 6, "ftruncate": 1, "fstat": 2, "read": 4, "write": 3,
             "lstat": 4, "chmod": 1, "list": 2, "rename": 3, "link": 1, "symlink": 0.3,
             "readlink": 0.5, "unlink": 3, "mkdir": 2, "rmdir": 1}
    flags = [os.O_RDONLY, os.O_RDWR, os.O_RDWR | os.O_CREAT, os.O_RDWR | os.O_CREAT | os.O_APPEND,
             os.O_RDWR | os.O_TRUNC, os.O_WRONLY | os.O_CREAT | os.O_EXCL]
    files = ["f", "g", "h", "d/f", "d/g", "e/f", "d/e/f"]
    side = 0
    for _ in range(count):
        side ^= choose.random() < 0.25  # in runs, so that grants are used before they are broken
        names = ["d", "e", "d/e"] if choose.random() < 0.08 else files
        verb, = choose.choices(list(verbs), verbs.values())
        yield (verb, side, choose.randrange(2), choose.choice(names), choose.choice(names),
               choose.choice(flags), choose.randrange(choose.choice([100, 200_000])),
               choose.randbytes(choose.choice([1, 100, 5000, 70_000])))


@pytest.mark.parametrize("seed", SEEDS)
def test_random_steps_give_what_a_local_directory_gives(server, mount, tmp_path, seed):
    settings = [HOLDING, {"cache_size": "1M", "write_delay": "5ms", "close_delay": "5ms"},
                {"cache_level": "warehouse"}, {"cache_level": "short-lived"}][seed % 4]
    a, b = mount(server, **settings), mount(server, **settings)
    with (contextlib.closing(Replica(a, b)) as mounted,
          contextlib.closing(Replica(tmp_path, tmp_path)) as model):
        for number, step in enumerate(random_steps(seed, 2500)):
            print(number, *step[:-1], len(step[-1]))
            assert mounted.do(*step) == model.do(*step), f"step {number}: {step[:-1]}"
    assert contents(a) == contents(b) == contents(tmp_path)
    a.stop()
    b.stop()
    assert contents(server.root) == contents(tmp_path)
