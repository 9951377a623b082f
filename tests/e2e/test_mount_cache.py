"""What the cache behind a mount saves, seen through its counters."""

import errno
import mmap
import os

import pytest

from harness import wait_until
from mounts import KIB, MIB, contents, export, exported, failing, opened, read_past_kernel

pytestmark = pytest.mark.peeks

# What a small read may fetch beyond the bytes that it asked for.
BLOCKS = 256 * KIB


def fetched_to_read(here, file, expected):
    """The bytes that come from the server when a file that the kernel has forgotten is read."""
    with here.counting() as rise:
        assert read_past_kernel(file) == expected
    return rise["bytes-fetched"]


@pytest.mark.parametrize("level, while_open, after_close", [
    ("off", False, False), ("stream", False, False), ("short-lived", True, False),
    ("long-lived", True, True), ("warehouse", True, True)])
def test_how_long_each_level_keeps_data(server, mount, level, while_open, after_close):
    data = export(server, "f", 4 * MIB)
    here = mount(server, cache_level=level, close_delay=0)
    assert here.status()["cache-level"] == level
    with opened(here / "f", os.O_RDONLY) as file:
        assert read_past_kernel(file) == data
        again = fetched_to_read(here, file, data)
        assert again == 0 if while_open else again >= len(data) // 2
    if not after_close:
        wait_until(lambda: here.status()["cached-bytes"] == 0)
    again = fetched_to_read(here, here / "f", data)
    assert again == 0 if after_close else again >= len(data)
    status = here.status()
    assert (status["disk-bytes"] > 0) == (level == "warehouse")
    assert status["cache-misses"] > 0 or level == "off"
    assert status["cache-hits"] > 0 or not while_open


@pytest.mark.parametrize("settings, holds", [
    ({"cache_level": "off"}, False), ({"cache_level": "stream"}, True),
    ({"cache_level": "short-lived"}, True), ({}, True), ({"cache_level": "warehouse"}, True),
    ({"write_delay": 0}, False), ({"true_commit": "yes"}, False)], ids=str)
def test_whether_a_write_is_held(server, mount, settings, holds):
    here = mount(server, **{"write_delay": "1h", **settings})
    with opened(here / "f") as file:
        os.write(file, b"12345")
        assert exported(server, "f") == (b"" if holds else b"12345")
        assert here.status()["dirty-bytes"] == 5 * holds
        os.fsync(file)
        assert exported(server, "f") == b"12345"
        assert here.status().items() >= {"dirty-bytes": 0, "bytes-sent": 5}.items()


def export_tree(server):
    for number in range(400):
        export(server, f"{number % 4}/{number % 8}/{number}", 10 * number)
    (server.root / "link").symlink_to("0/0/0")
    return contents(server.root)


def look_at_everything(here):
    found = contents(here)
    for name, data in found.items():
        assert not os.path.lexists(here / f"{name}.missing")
        assert data is None or (here / name).lstat().st_size == len(data)
        assert not isinstance(data, bytes) or read_past_kernel(here / name) == data
    return found


@pytest.mark.parametrize("close_delay", ["0", "5s"])
def test_reading_an_unchanged_tree_again_sends_nothing(server, mount, close_delay):
    tree = export_tree(server)
    here = mount(server, close_delay=close_delay)
    assert look_at_everything(here) == tree
    wait_until(lambda: server.admin("opens") == [])
    with here.counting() as rise:
        before = server.admin("status")["requests"]
        assert look_at_everything(here) == tree
    assert rise["requests"] == 0 and server.admin("status")["requests"] == before


def test_a_file_without_holes_is_searched_for_them_here(server, mount):
    export(server, "f", 100_000)
    here = mount(server)
    with opened(here / "f", os.O_RDONLY) as file, here.counting() as rise:
        assert (os.lseek(file, 5, os.SEEK_DATA), os.lseek(file, 5, os.SEEK_HOLE)) == (5, 100_000)
        with failing(errno.ENXIO):
            os.lseek(file, 100_000, os.SEEK_DATA)
    assert rise["requests"] == 0


def test_a_change_costs_only_what_was_changed(server, mount):
    tree = export_tree(server)
    here, there = mount(server), mount(server)
    assert look_at_everything(here) == tree
    (there / "1/1/1").write_bytes(b"changed")
    with here.counting() as rise:
        assert look_at_everything(here) == {**tree, "1/1/1": b"changed"}
    assert rise["bytes-fetched"] < 4 * KIB and rise["requests"] < 20


@pytest.mark.threaded
def test_walking_a_tree_fetches_in_bulk(server, start_proxy, mount):
    tree = export_tree(server)
    here = mount(server, start_proxy(server, 0.005).url)
    with here.counting() as rise:
        assert contents(here) == tree
    assert rise["requests"] < len(tree) / 2


def test_data_is_revalidated_by_version(server, mount):
    data = export(server, "f", 2 * MIB)
    times = (server.root / "f").stat()
    here = mount(server)
    assert read_past_kernel(here / "f") == data
    server.admin("break", path="share/f")
    wait_until(lambda: here.status()["breaks"])
    assert fetched_to_read(here, here / "f", data) == 0

    with opened(mount(server) / "f") as file:
        os.pwrite(file, b"same size, same time", MIB)
        os.utime(file, ns=(times.st_atime_ns, times.st_mtime_ns))
    assert (here / "f").read_bytes() == data[:MIB] + b"same size, same time" + data[MIB + 20:]


def test_what_was_written_is_not_fetched_back(server, mount):
    here, data = mount(server), os.urandom(2 * MIB)
    with opened(here / "f") as file:
        os.write(file, data)
        os.fsync(file)
    assert fetched_to_read(here, here / "f", data) == 0


def test_memory_checksums_pass_good_data(server, mount):
    data = bytearray(export(server, "f", MIB + 1))
    here = mount(server, memory_checksums="yes", write_delay="1h")
    with opened(here / "f") as file:
        for at in 70_000, 5, MIB:
            os.pwrite(file, b"patch", at)
            data[at:at + 5] = b"patch"
            assert read_past_kernel(file) == data
        os.fsync(file)
    assert fetched_to_read(here, here / "f", data) == here.status()["damaged-blocks"] == 0


def test_o_direct_passes_the_cache_by(server, mount):
    data = export(server, "f", MIB)
    here = mount(server, write_delay="1h")
    with opened(here / "f", os.O_RDWR | os.O_DIRECT) as file, mmap.mmap(-1, 64 * KIB) as aligned:
        with here.counting() as rise:
            for _ in range(4):
                assert os.preadv(file, [aligned], 0) == 64 * KIB and aligned[:] == data[:64 * KIB]
        assert (rise["bytes-fetched"], rise["cached-bytes"]) == (4 * 64 * KIB, 0)
        os.pwrite(file, aligned, MIB)
        assert exported(server, "f") == data + data[:64 * KIB]


class TestWarehouse:
    def filled(self, mount, server, data):
        here = mount(server, cache_level="warehouse")
        assert (here / "f").read_bytes() == data
        wait_until(lambda: here.status()["disk-bytes"] >= len(data))
        return here

    def test_it_outlives_the_mount(self, server, mount):
        data = export(server, "f", 4 * MIB + 5)
        here = self.filled(mount, server, data)
        here.stop()
        assert fetched_to_read(here.start(), here / "f", data) == 0
        assert here.status()["disk-hits"] > 0

    def test_a_change_between_mounts_is_noticed(self, server, mount):
        here = self.filled(mount, server, export(server, "f", MIB))
        here.stop()
        times = (server.root / "f").stat()
        data = export(server, "f", MIB)
        os.utime(server.root / "f", ns=(times.st_atime_ns, times.st_mtime_ns))
        assert (here.start() / "f").read_bytes() == data

    @pytest.mark.parametrize("ending", ["stop", "kill"])
    def test_it_does_not_bring_back_what_was_overwritten(self, start_server, mount, ending):
        server = start_server("--set", "session-lease=1s")
        data = export(server, "f", MIB)
        here = self.filled(mount, server, data)
        with opened(here / "f") as file:
            os.write(file, b"newer")
            os.fsync(file)
        getattr(here, ending)()
        assert (here.start() / "f").read_bytes() == b"newer" + data[5:]

    def test_it_serves_what_memory_has_no_room_for(self, server, mount):
        files = {str(number): export(server, str(number), MIB) for number in range(16)}
        here = mount(server, cache_level="warehouse", cache_size="4M")
        for count, (name, data) in enumerate(files.items(), 1):
            assert (here / name).read_bytes() == data
            wait_until(lambda: here.status()["disk-bytes"] >= count * MIB)
        with here.counting() as rise:
            assert all(read_past_kernel(here / name) == data for name, data in files.items())
        assert rise["bytes-fetched"] == 0 < rise["disk-hits"]

    def test_its_quota(self, server, mount):
        files = {str(number): export(server, str(number), MIB) for number in range(40)}
        here = mount(server, cache_level="warehouse", disk_cache_size="8M")
        for name, data in files.items():
            assert (here / name).read_bytes() == data
            assert here.status()["disk-bytes"] <= 8 * MIB
        assert here.settled()["disk-bytes"] >= 4 * MIB
        here.stop()
        assert sum(path.stat().st_blocks * 512 for path in here.cache.rglob("*")) <= 10 * MIB

    def test_a_damaged_block_is_fetched_again(self, server, mount):
        data = export(server, "f", 4 * MIB)
        here = self.filled(mount, server, data)
        here.stop()
        sample = data[2 * MIB + 1000:][:32]
        holder, = (path for path in here.cache.rglob("*")
                   if path.is_file() and sample in path.read_bytes())
        holder.write_bytes(holder.read_bytes().replace(sample, sample[::-1]))
        assert 0 < fetched_to_read(here.start(), here / "f", data) <= len(data) // 2
        assert here.status()["damaged-blocks"] == 1


class TestWriting:
    @pytest.fixture
    def data(self, server):
        return export(server, "f", MIB)

    @pytest.fixture
    def here(self, server, data, mount):
        return mount(server, write_delay="1h", close_delay="1h")

    def test_only_bytes_that_changed_are_sent(self, server, data, here):
        changed = bytearray(data)
        changed[300_001:300_011] = (byte ^ 1 for byte in data[300_001:300_011])
        with opened(here / "f") as file:
            assert read_past_kernel(file) == data
            with here.counting() as rise:
                os.write(file, changed)
                os.fsync(file)
        assert 10 <= rise["bytes-sent"] <= 100 and exported(server, "f") == changed

    def test_a_write_that_changes_no_byte_still_sets_the_time(self, server, data, here):
        with opened(here / "f") as file:
            os.utime(file, (1, 1))
            assert read_past_kernel(file) == data
            os.write(file, data)
            os.fsync(file)
        assert here.status()["bytes-sent"] <= 100 and (server.root / "f").stat().st_mtime > 1

    def test_a_byte_that_is_changed_back_after_a_flush_is_sent(self, server, data, here):
        with opened(here / "f") as file:
            assert read_past_kernel(file) == data
            for version in bytes(100), data[:100]:
                os.pwrite(file, version, 0)
                os.fsync(file)
                assert exported(server, "f") == version + data[100:]

    def test_a_partial_write_needs_no_read(self, server, data, here):
        with opened(here / "f", os.O_WRONLY) as file:
            os.pwrite(file, b"first", 300_001)
            os.pwrite(file, b"second", 700_001)
            os.fsync(file)
            assert here.settled().items() >= {"bytes-fetched": 0, "bytes-sent": 11}.items()
            os.pwrite(file, b"third", 300_011)
        expected = bytearray(data)
        expected[300_001:300_006], expected[700_001:700_007] = b"first", b"second"
        assert exported(server, "f") == expected
        expected[300_011:300_016] = b"third"
        assert read_past_kernel(here / "f") == expected

    def test_neighbouring_and_repeated_writes_merge(self, server, here):
        with opened(here / "new") as file, here.counting() as rise:
            for text in b"a" * 100, b"b" * 100:
                for number in *range(0, 1000, 2), *range(1, 1000, 2):
                    os.pwrite(file, text, 100 * number)
            os.fsync(file)
        assert rise["bytes-sent"] == 100_000 and rise["requests"] <= 10
        assert exported(server, "new") == b"b" * 100_000

    def test_a_close_is_held(self, server, here):
        with here.counting() as rise:
            for _ in range(200):
                with open(here / "log", "ab") as log:
                    log.write(b"line\n")
        assert rise["requests"] <= 10
        assert {handle["path"] for handle in server.admin("opens")} == {"log"}
        here.stop()
        assert exported(server, "log") == 200 * b"line\n"

    @pytest.mark.parametrize("delay", ["0", "200ms"])
    def test_a_close_is_not_held_past_its_delay(self, server, mount, delay):
        (mount(server, close_delay=delay, write_delay="200ms") / "new").write_bytes(b"data")
        wait_until(lambda: exported(server, "new") == b"data" and server.admin("opens") == [])

    def test_old_writes_are_sent_though_new_ones_keep_coming(self, server, mount):
        with opened(mount(server, write_delay="200ms") / "new") as file:
            wait_until(lambda: os.write(file, b"x") and exported(server, "new"))

    @pytest.mark.threaded
    def test_a_writer_is_held_back_by_a_slow_link(self, server, start_proxy, mount):
        here = mount(server, start_proxy(server, 0.02).url, cache_size="8M", write_delay="1h")
        data = os.urandom(32 * MIB)
        with opened(here / "new") as file:
            for at in range(0, len(data), MIB):
                os.write(file, data[at:at + MIB])
                assert here.status()["dirty-bytes"] <= 8 * MIB
            assert here.settled()["bytes-sent"] >= 24 * MIB
            os.fsync(file)
        assert exported(server, "new") == data


@pytest.mark.threaded
class TestReadingAhead:
    @pytest.fixture
    def data(self, server):
        return export(server, "f", 64 * MIB)

    @staticmethod
    def beyond(here, file, data, offsets):
        """Reads 64 KiB at each offset, and returns how much more than that was fetched."""
        os.posix_fadvise(file, 0, 0, os.POSIX_FADV_RANDOM)  # so the kernel reads nothing ahead
        with here.counting() as rise:
            for at in offsets:
                assert os.pread(file, 64 * KIB, at) == data[at:at + 64 * KIB]
        return rise["bytes-fetched"] - 64 * KIB * len(offsets)

    def test_it_grows_stops_and_resumes(self, server, data, mount):
        here = mount(server)
        with opened(here / "f", os.O_RDONLY) as file:
            def beyond(*offsets):
                return self.beyond(here, file, data, range(*offsets))

            at_first = beyond(0, 128 * KIB, 64 * KIB)
            later = at_first + beyond(128 * KIB, 12 * MIB, 64 * KIB)
            assert at_first < later / 2 and 4 * MIB <= later <= 9 * MIB
            beyond(63 * MIB, 61 * MIB, -MIB)
            assert beyond(60 * MIB, 50 * MIB, -MIB) <= 10 * BLOCKS
            assert beyond(24 * MIB, 32 * MIB, 64 * KIB) >= 2 * MIB

    def test_the_misses_that_stop_it_can_be_set(self, server, data, mount):
        def after_jumps(misses):
            here = mount(server, read_ahead="2M", read_ahead_misses=misses)
            with opened(here / "f", os.O_RDONLY) as file:
                self.beyond(here, file, data, range(0, 4 * MIB, 64 * KIB))
                return self.beyond(here, file, data, range(60 * MIB, 12 * MIB, -8 * MIB))

        assert after_jumps(1) < after_jumps(10)

    @pytest.mark.parametrize("settings, least, most", [
        ({"read_ahead": 0}, 0, BLOCKS), ({"cache_level": "off"}, 0, 0),
        ({"read_ahead": "1M"}, 512 * KIB, MIB + BLOCKS),
        ({"cache_level": "stream"}, 2 * MIB, 9 * MIB)], ids=str)
    def test_its_limit(self, server, data, mount, settings, least, most):
        here = mount(server, **settings)
        with opened(here / "f", os.O_RDONLY) as file:
            assert least <= self.beyond(here, file, data, range(0, 8 * MIB, 64 * KIB)) <= most

    @pytest.mark.parametrize("limit, is_whole", [("1M", True), ("128K", False)])
    def test_a_small_file_is_fetched_whole(self, server, mount, limit, is_whole):
        data = export(server, "f", 1000 * KIB)
        here = mount(server, small_file=limit, read_ahead=0)
        with opened(here / "f", os.O_RDONLY) as file:
            self.beyond(here, file, data, [512 * KIB])
            assert (here.status()["bytes-fetched"] >= len(data)) == is_whole


@pytest.mark.threaded
class TestEviction:
    def test_a_file_larger_than_the_cache_leaves_the_rest(self, server, mount):
        small, large = export(server, "small", 2 * MIB), export(server, "large", 64 * MIB)
        here = mount(server, cache_size="16M")
        assert (here / "small").read_bytes() == small and (here / "large").read_bytes() == large
        assert here.status()["cached-bytes"] <= 16 * MIB
        assert fetched_to_read(here, here / "small", small) == 0

    def test_what_was_used_longest_ago_goes_first(self, server, mount):
        files = [export(server, str(number), MIB) for number in range(24)]
        here = mount(server, cache_size="8M")
        for number, data in enumerate(files):
            assert read_past_kernel(here / str(number)) == data
            assert read_past_kernel(here / "0") == files[0]
            assert here.status()["cached-bytes"] <= 8 * MIB
        assert here.settled()["bytes-fetched"] <= 25 * MIB
        assert fetched_to_read(here, here / "23", files[23]) == 0
        assert fetched_to_read(here, here / "1", files[1]) >= MIB


@pytest.mark.threaded
class TestTtl:
    def test_every_open_checks(self, server, mount):
        here, there = mount(server, consistency="ttl"), mount(server)
        assert here.status()["consistency"] == "ttl"
        with opened(there / "f") as file:
            for number in range(20):
                os.pwrite(file, b"%04d" % number, 0)
                assert (here / "f").read_bytes() == b"%04d" % number

    def test_what_has_no_grant_is_not_asked_for_each_time(self, server, mount):
        here, there = mount(server, consistency="ttl"), mount(server, write_delay="1h")
        with opened(there / "f") as file:
            os.write(file, b"held under a write grant")
            with here.counting() as rise:
                assert {(here / "f").stat().st_size for _ in range(500)} == {24}
        assert rise["requests"] < 50

    @pytest.mark.parametrize("notices", ["yes", "no"])
    def test_a_change_shows_before_the_time_is_up(self, server, mount, notices):
        export(server, "f", 10)
        here = mount(server, consistency="ttl", change_notices=notices)
        there = mount(server, write_delay=0)
        with opened(there / "f") as file:
            for path in there / "f", there:
                os.utime(path, (1, 1))  # so they would be kept for a minute, longer than we wait
            assert (here / "f").stat().st_size == 10 and not (here / "new").exists()
            os.pwrite(file, b"x", 10)
            (there / "new").touch()
            wait_until(lambda: (here / "f").stat().st_size == 11 and (here / "new").exists())
