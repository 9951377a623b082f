"""Everyday programs in a share's own directory, while it is mounted. The server is not root."""

import contextlib
import mmap
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from harness import SOURCE, need_root, wait_until
from locking import add_rows, database
from mounts import MIB, contents, opened, read_past_kernel, tool

pytestmark = pytest.mark.threaded

NOBODY = 65534


@pytest.fixture
def server(start_server):
    return start_server(owner=NOBODY if os.geteuid() == 0 else None)


def own(server, *paths):
    """As if the server's user had made them."""
    for path in paths:
        os.chown(path, server.root.stat().st_uid, -1)


@pytest.fixture(params=["local to mount", "mount to local"])
def sides(request, server, mount):
    (server.root / "f").write_bytes(b"00000000")
    own(server, server.root / "f")
    sides = [server.root / "f", mount(server) / "f"]
    return sides if request.param.startswith("local") else sides[::-1]


def stamps(count=100):
    return (b"%08d" % number for number in range(1, count + 1))


def test_overwriting_while_both_have_it_open(sides):
    with opened(sides[0]) as writer, opened(sides[1], os.O_RDONLY) as reader:
        for stamp in stamps():
            os.pread(reader, 8, 0)
            os.pwrite(writer, stamp, 0)
            assert os.pread(reader, 8, 0) == stamp


def test_rewriting_and_reopening(sides):
    for number, stamp in enumerate(stamps()):
        sides[1].stat()
        sides[0].write_bytes(data := stamp * (1 + number % 3))
        assert sides[1].read_bytes() == data


def test_appending_in_turn(sides):
    with open(sides[0], "ab", 0) as first, open(sides[1], "ab", 0) as second:
        for number, stamp in enumerate(stamps()):
            (first, second)[number % 2].write(stamp)
    assert sides[0].read_bytes() == sides[1].read_bytes() == b"00000000" + b"".join(stamps())


@pytest.mark.parametrize("fate", ["replaced", "moved out"])
def test_a_file_that_is_open_outlives_a_local_change_of_its_name(server, mount, fate):
    for name in "f", "new":
        (server.root / name).write_text(name)
        own(server, server.root / name)
    here = mount(server)
    with opened(here / "f", os.O_RDONLY) as file:
        assert server.admin("opens") == []
        if fate == "replaced":
            (server.root / "new").rename(server.root / "f")
        else:
            (server.root / "f").rename(server.home / "f")
        wait_until(lambda: server.admin("opens"))
        assert read_past_kernel(file) == b"f"


@pytest.mark.parametrize("close_delay", [0, "1h"])
def test_no_lease_keeps_the_space_of_a_deleted_file(server, mount, close_delay):
    here = mount(server, close_delay=close_delay)
    for name in "removed", "replaced", "new":
        (here / name).write_bytes(b"text")
    (here / "removed").unlink()
    (here / "new").rename(here / "replaced")
    wait_until(lambda: server.admin("status")["descriptors"] == 1)


def test_a_new_file_is_found_at_once_on_the_servers_own_machine(server, mount):
    here = mount(server)
    for number in range(30):
        os.mkdir(folder := here / str(number))
        assert os.listdir(folder) == []
        (server.root / folder.name / "f").touch()
        assert (folder / "f").exists()


def test_a_mapping_follows_a_file_that_cannot_be_cached(server, mount):
    here = mount(server)
    with opened(server.root / "f") as writer:
        os.write(writer, bytes(MIB))
        with opened(here / "f", os.O_RDONLY) as reader, mmap.mmap(
                reader, MIB, prot=mmap.PROT_READ) as view:
            for stamp in stamps(3):
                os.pwrite(writer, stamp, 0)
                wait_until(lambda: view[:8] == stamp)
            assert view[8:] == bytes(MIB - 8)


@pytest.mark.parametrize("local_is_first", [True, False])
def test_a_change_that_leaves_the_version_alone_is_read(server, mount, local_is_first):
    """Only the first store to a page moves the times."""
    (server.root / "f").write_bytes(b"00000000")
    own(server, server.root / "f")
    paths = [server.root / "f", mount(server) / "f"]
    with contextlib.ExitStack() as stack:
        order = paths if local_is_first else paths[::-1]
        files = {path: stack.enter_context(opened(path)) for path in order}
        with mmap.mmap(files[paths[0]], 8) as view:
            for stamp in stamps(20):
                view[:] = stamp
                assert os.pread(files[paths[1]], 8, 0) == stamp
            view[:] = b"the last"
    assert paths[1].read_bytes() == b"the last"


def test_another_users_program_runs_from_a_mount(server, mount):
    need_root("give a file to another user")
    shutil.copy("/bin/sh", server.root / "sh")
    here = mount(server)
    assert tool(here / "sh", "-c", "echo ran") == "ran\n"
    assert "not-owner" in server.admin("status")["refused_grants"]
    assert here.status()["bytes-fetched"] < 3 * (here / "sh").stat().st_size


def test_sqlite_written_at_once_by_a_local_program_and_two_mounts(server, mount, agent):
    sides = [mount(server), mount(server), server.root]
    with database(sides[0] / "db") as db:
        db.execute("CREATE TABLE log(number, filler)")
    for each in [agent().begin(add_rows, side / "db", 60) for side in sides]:
        each.result()
    for side in sides:
        with database(side / "db") as db:
            assert [row[0] for row in db.execute("SELECT number FROM log")] == list(range(180))
            assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]


def read_until(top, flag):
    while not Path(flag).exists():
        contents(top)


def test_tar_and_rsync_of_a_share_that_clients_are_reading(server, mount, agent, tmp_path):
    shutil.copytree(SOURCE / "docs", server.root / "docs")
    own(server, server.root / "docs", *(server.root / "docs").iterdir())
    mounts, expected = [mount(server), mount(server)], contents(server.root)
    assert [contents(each) for each in mounts] == [expected] * 2
    readers = [agent().begin(read_until, each.path, tmp_path / "over") for each in mounts]
    assert server.admin("status")["leases"] == len(expected) - 1
    assert tool("tar", "-C", server.root, "-cf", tmp_path / "all.tar", ".") == ""
    assert tool("rsync", "--archive", f"{server.root}/", tmp_path / "copy") == ""
    (tmp_path / "over").touch()
    for reader in readers:
        reader.result()
    (tmp_path / "back").mkdir()
    tool("tar", "-C", tmp_path / "back", "-xf", tmp_path / "all.tar")
    assert contents(tmp_path / "back") == contents(tmp_path / "copy") == expected
    assert server.admin("status")["breaks"] == 0


def test_a_mount_follows_a_local_checkout(server, mount):
    here, work = mount(server), server.root / "work"
    shutil.copytree(SOURCE / "docs", work / "docs")
    for command in ["init"], ["add", "."], ["commit", "-m", "Begin"], ["mv", "docs", "manual"], [
            "commit", "-m", "Move"], ["checkout", "HEAD~"], ["checkout", "-"]:
        tool("git", "-C", work, *command)
        wait_until(lambda: subprocess.run(["diff", "-r", work, here / "work"],
                                          capture_output=True).returncode == 0)
