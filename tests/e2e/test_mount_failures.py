"""A mount whose server fills up, restarts or gives up on it."""

import errno
import os
from pathlib import Path

import pytest

from harness import wait_until
from mounts import MIB, contents, export, exported, failing, opened, read_past_kernel, tool

pytestmark = [pytest.mark.threaded, pytest.mark.peeks]


@pytest.fixture
def server(start_server):
    """It does not wait long for a mount that has vanished."""
    return start_server("--set", "session-lease=1s")


@pytest.fixture
def resize_disk(server, mount_tmpfs):
    """The share is on a disk that has plenty of room until this is called."""
    server.stop()
    mount_tmpfs(server.root, "64g")
    server.start("--set", "session-lease=10s")
    return lambda size: tool("mount", "-o", f"remount,size={size}", server.root)


def test_an_fsync_onto_a_full_disk_can_be_tried_again(server, resize_disk, mount):
    here, data = mount(server, write_delay="1h"), os.urandom(200_000)
    with opened(here / "doc") as file:
        os.write(file, data)
        resize_disk("64k")
        with failing(errno.ENOSPC):
            os.fsync(file)
        resize_disk("64g")
        os.fsync(file)
    assert exported(server, "doc") == data
    here.stop(status=(0, 1))


@pytest.mark.parametrize("call", ["write", "fsync", "close"])
def test_a_failed_delayed_write_surfaces_at_the_next_call(server, resize_disk, mount, agent, call):
    here, writer = mount(server, write_delay="1h"), agent()
    file = writer(os.open, here / "doc", os.O_WRONLY | os.O_CREAT)
    writer(os.write, file, os.urandom(200_000))
    resize_disk("64k")
    server.admin("break", path="share/doc")
    wait_until(lambda: here.status()["failed-writes"])
    assert "doc" in here.status()["last-failure"]
    with failing(errno.ENOSPC):
        # The first bytes have room, so this write would succeed by itself.
        writer(os.pwrite, file, b"x", 0) if call == "write" else writer(getattr(os, call), file)
    writer.kill()
    here.stop(status=(0, 1))


def fail_held_writes(server, resize_disk, here, name):
    resize_disk("64k")
    server.admin("break", path=f"share/{name}")
    wait_until(lambda: here.status()["failed-writes"])
    resize_disk("64g")


@pytest.mark.parametrize("naming", [os.rename, os.link])
def test_a_closed_file_whose_writes_failed_gets_no_new_name(server, resize_disk, mount, naming):
    good = export(server, "doc", 100)
    here = mount(server, write_delay="1h", close_delay="1h")
    (here / "draft").write_bytes(os.urandom(200_000))
    fail_held_writes(server, resize_disk, here, "draft")
    with failing(errno.ENOSPC):
        naming(here / "draft", here / ("doc" if naming is os.rename else "second"))
    assert exported(server, "doc") == good and not (server.root / "second").exists()
    naming(here / "draft", here / "wanted all the same")
    here.stop(status=(1,))


def test_a_later_open_hears_of_a_failure_that_nobody_has(server, resize_disk, mount):
    here = mount(server, write_delay="1h", close_delay="1h")
    (here / "doc").write_bytes(os.urandom(200_000))
    with opened(here / "doc", os.O_RDONLY):
        fail_held_writes(server, resize_disk, here, "doc")
    with opened(here / "doc", os.O_RDONLY) as file, failing(errno.ENOSPC):
        os.fsync(file)
    with opened(here / "doc") as file:
        os.fsync(file)
    here.stop(status=(1,))


def test_a_file_whose_writes_failed_can_be_saved_anew(server, resize_disk, mount):
    here = mount(server, write_delay="1h", close_delay="1h")
    (here / "draft").write_bytes(os.urandom(200_000))
    fail_held_writes(server, resize_disk, here, "draft")
    (here / "draft").write_bytes(b"second try")
    (here / "draft").rename(here / "doc")
    assert exported(server, "doc") == b"second try"
    here.stop(status=(1,))


def test_every_open_hears_of_a_failure_once(server, resize_disk, mount, agent):
    here, writer = mount(server, write_delay="1h"), agent()
    files = [writer(os.open, here / "doc", os.O_WRONLY | os.O_CREAT) for _ in range(2)]
    writer(os.write, files[0], os.urandom(200_000))
    fail_held_writes(server, resize_disk, here, "doc")
    with failing(errno.ENOSPC):
        writer(os.close, writer(os.dup, files[0]))
    for file in reversed(files):
        with failing(errno.ENOSPC):
            writer(os.fsync, file)
        writer(os.fsync, file)
    writer.kill()
    here.stop(status=(1,))


def test_writes_that_fail_at_unmounting_are_reported(server, resize_disk, mount):
    here = mount(server, write_delay="1h", close_delay="1h")
    (here / "doc").write_bytes(os.urandom(200_000))
    resize_disk("64k")
    here.stop(status=(1,))
    assert "doc" in here.log() and "space" in here.log()


def test_writes_go_straight_through_when_the_share_is_nearly_full(server, resize_disk, mount):
    resize_disk("1m")
    export(server, "filler", MIB - 32768)
    here = mount(server, write_delay="1h")
    with opened(here / "doc") as file:
        os.write(file, b"fits")
        assert exported(server, "doc") == b"fits"
        with failing(errno.ENOSPC):
            for _ in range(16):
                os.write(file, b"x" * 4096)


def wait_for_connected(here, wanted=True):
    wait_until(lambda: here.status()["connected"] == wanted)


def wait_for_grace_to_end(server):
    wait_until(lambda: server.admin("status")["grace_awaits"] is None)


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_a_server_restart(server, mount, ending):
    same = export(server, "same", MIB)
    for name in "changed", "removed":
        export(server, name, 1000)
    here = mount(server, server_timeout="200ms")
    assert len(contents(here)) == 3 and not (here / "added").exists()
    with opened(here / "same") as kept, opened(here / "changed", os.O_RDONLY) as stale:
        getattr(server, ending)()
        wait_for_connected(here, False)
        with failing(errno.ENOTCONN):
            (here / "d").mkdir()
        changed, added = export(server, "changed", 1000), export(server, "added", 10)
        (server.root / "removed").unlink()
        server.start("--port", server.port)
        wait_for_grace_to_end(server)
        assert os.pread(stale, 2000, 0) == changed
        assert contents(here) == {"same": same, "changed": changed, "added": added}
        assert not (here / "removed").exists()
        os.pwrite(kept, b"again", 0)
        os.fsync(kept)
    assert exported(server, "same") == b"again" + same[5:]


def test_a_handle_is_not_reopened_on_another_file_of_the_same_name(server, mount, agent):
    export(server, "f", 1000)
    here, writer = mount(server), agent()
    file = writer(os.open, here / "f", os.O_RDWR | os.O_SYNC)
    server.stop()
    wait_for_connected(here, False)
    data = export(server, "next", 1000)
    (server.root / "next").rename(server.root / "f")
    server.start("--port", server.port)
    wait_for_connected(here)
    with failing(errno.ESTALE, errno.EIO, errno.EBADF):
        writer(os.write, file, b"meant for the old file")
    writer.kill()
    assert (here / "f").read_bytes() == data
    here.stop(status=(0, 1))
    assert exported(server, "f") == data


def test_a_stopping_server_gets_held_writes_first(server, mount):
    here = mount(server, write_delay="1h", close_delay="1h")
    (here / "doc").write_bytes(b"held")
    server.stop()
    assert exported(server, "doc") == b"held"


def test_held_writes_are_saved_here_if_the_server_stays_away(server, mount):
    here = mount(server, write_delay="1h", close_delay="1h", server_timeout="200ms")
    (here / "doc").write_bytes(b"my only copy")
    server.kill()
    wait_for_connected(here, False)
    here.stop(status=(1,))
    saved, = (here.state / "unwritten").iterdir()
    assert saved.read_bytes() == b"my only copy" and str(saved) in here.log()


def test_held_writes_wait_for_a_server_that_comes_back(server, mount):
    here = mount(server, write_delay="1h", close_delay="1h")
    (here / "doc").write_bytes(b"my only copy")
    server.kill()
    wait_for_connected(here, False)
    server.start("--port", server.port)
    wait_until(lambda: here.status()["dirty-bytes"] == 0)
    here.stop()
    assert contents(server.root) == {"doc": b"my only copy"}


def wait_for_new_session(server, here, old):
    wait_until(lambda: {client["id"] for client in server.admin("clients")} - {old["id"]})
    wait_for_connected(here)


def test_a_mount_that_is_kicked_writes_back_and_returns(server, mount):
    here = mount(server, write_delay="1h")
    with opened(here / "doc") as file:
        os.write(file, b"before")
        session, = server.admin("clients")
        server.admin("kick", id=session["id"])
        wait_for_new_session(server, here, session)
        assert exported(server, "doc") == b"before"
        os.write(file, b" and after")
    here.stop()
    assert exported(server, "doc") == b"before and after"


def test_a_cut_connection_is_made_again(server, start_proxy, mount):
    data = export(server, "f", MIB)
    proxy = start_proxy(server)
    here = mount(server, proxy.url)
    with opened(here / "f", os.O_RDONLY) as file:
        assert read_past_kernel(file) == data
        session, = server.admin("clients")
        proxy.cut()
        wait_until(lambda: here.status()["reconnects"] == 1)
        assert [client["id"] for client in server.admin("clients")] == [session["id"]]
        assert read_past_kernel(file) == data
        (mount(server) / "f").write_bytes(b"changed")
        assert os.pread(file, MIB, 0) == b"changed"


def wait_for_lapse(server):
    wait_until(lambda: any(client["lapsed"] for client in server.admin("clients")))


@pytest.mark.parametrize("trouble", ["restart", "lapse"])
def test_a_working_directory_survives(server, mount, agent, trouble):
    export(server, "project/sub/f", 10)
    here, shell = mount(server), agent()
    shell(os.chdir, here / "project" / "sub")
    assert shell(os.listdir) == ["f"]
    if trouble == "restart":
        server.stop()
        wait_for_connected(here, False)
        server.start("--port", server.port)
        wait_for_connected(here)
    else:
        with here.frozen():
            wait_for_lapse(server)
    here.settled()
    assert shell(os.getcwd) == str(here / "project" / "sub")
    shell(os.mkdir, "../new")
    assert shell(os.listdir) == ["f"] and (server.root / "project" / "new").is_dir()


def test_a_frozen_mount_does_not_trust_its_cache_afterwards(server, mount):
    export(server, "f", 1000)
    here, there = mount(server), mount(server)
    assert len(contents(here)) == 1 and not (here / "new").exists()
    with here.frozen():
        for name in "f", "new":
            (there / name).write_bytes(b"meanwhile")
    assert (here / "new").exists() and contents(here) == {"f": b"meanwhile", "new": b"meanwhile"}


def test_a_read_waits_for_a_mount_that_is_frozen_past_its_lease(server, mount, agent):
    export(server, "f", 1000)
    here, there, reader = mount(server), mount(server), agent()
    file = reader(os.open, here / "f", os.O_RDONLY)
    reader(os.pread, file, 3, 0)
    with here.frozen():
        (there / "f").write_bytes(b"new" + bytes(997))
        waiting = Path(f"/proc/{reader.begin(os.pread, file, 3, 0).process.pid}/wchan")
        wait_until(lambda: not reader.is_busy() or "request_wait" in waiting.read_text())
    assert reader.result() == b"new"
    reader.kill()


def test_late_writes_go_to_a_file_that_is_unchanged(server, mount):
    here = mount(server, write_delay="1h", close_delay="1h")
    (here / "doc").write_bytes(b"late")
    with here.frozen():
        wait_for_lapse(server)
    here.stop()
    assert contents(server.root) == {"doc": b"late"}


def test_late_writes_go_beside_a_file_that_has_changed(server, mount):
    here, there = mount(server, write_delay="1h", close_delay="1h"), mount(server, write_delay=0)
    (here / "doc.txt").write_bytes(b"written late")
    with here.frozen():
        (there / "doc.txt").write_bytes(b"newer")
    wait_until(lambda: here.status()["conflicts"] == 1)
    here.stop(status=(3,))
    copy, = server.root.glob("doc.conflict-*.txt")
    assert contents(server.root) == {"doc.txt": b"newer", copy.name: b"written late"}
    assert copy.name in here.log()
