"""Local programs' changes, as inotify tells of them; and shares whose directory goes."""

import contextlib
import os
import shutil
import sqlite3
import subprocess
from pathlib import Path

import pytest

import native as n
import smb2
from harness import need_root, run, wait_until
from native import JUST_OPENED, Op, refused

pytestmark = pytest.mark.threaded

R, RH, RWH = n.LEVEL2, n.READ_HANDLE, n.BATCH


@pytest.fixture
def top(server):
    (server.root / "d").mkdir()
    (server.root / "d" / "f").write_bytes(b"old")
    (server.root / "elsewhere").mkdir()
    (server.root / "elsewhere" / "g").write_bytes(b"other")
    return server.root


class Listener:
    """Watches a whole share. The events before those of a marker have all been dealt with."""

    def __init__(self, server, client):
        self.root, self.client, self.markers = server.root, client, 0
        self.handle, _ = client.run(Op.open("", n.READ),
                                    Op.watch(JUST_OPENED, True, False, 1 << 20))

    def changes(self):
        """All up to now."""
        heard = []
        for _ in range(2):  # suspects are examined after the events that came with the first
            self.markers += 1
            marker = f"marker{self.markers}"
            (self.root / marker).symlink_to("nowhere")
            while (n.ADDED, marker) not in heard:
                got = self.client.watch(self.handle, room=1 << 20)
                assert not got.overflowed
                heard += [(each[0], each[1:].decode()) for each in got.data.split(b"\0")[:-1]]
        return [change for change in heard if not change[1].startswith("marker")]


def broken(client, count):
    notices = [client.notice() for _ in range(count)]
    assert {notice.to for notice in notices} == {n.NONE}
    return {notice.file for notice in notices}


CHANGES = {
    "create": (lambda d: (d / "new").touch(), ["d"]),
    "mkdir": (lambda d: (d / "new").mkdir(), ["d"]),
    "chmod directory": (lambda d: d.chmod(0o700), ["d"]),
    "write": (lambda d: (d / "f").write_bytes(b"new"), ["d/f"]),
    "truncate": (lambda d: os.truncate(d / "f", 1), ["d/f"]),
    "chmod": (lambda d: (d / "f").chmod(0o600), ["d/f"]),
    "times": (lambda d: os.utime(d / "f", (1, 1)), ["d/f"]),
    "xattr": (lambda d: os.setxattr(d / "f", "user.a", b"1"), ["d/f"]),
    "link": (lambda d: os.link(d / "f", d / "second"), ["d", "d/f"]),
    "delete": (lambda d: (d / "f").unlink(), ["d", "d/f"]),
    "rename": (lambda d: (d / "f").rename(d / "g"), ["d", "d/f"]),
    "move away": (lambda d: (d / "f").rename(d / "../elsewhere/f"), ["d", "d/f"]),
    "replace": (lambda d: (d / "../elsewhere/g").rename(d / "f"), ["d", "d/f"]),
    "rename directory": (lambda d: d.rename(d.with_name("e")), ["d"]),
}


@pytest.mark.parametrize("change", CHANGES)
def test_what_a_change_breaks(server, top, client, other, change):
    make, names = CHANGES[change]
    ids = {name: client.acquire(name, R).attr.id for name in ("d", "d/f")}
    make(top / "d")
    assert broken(client, len(names)) == {ids[name] for name in names}
    Listener(server, other).changes()
    assert client.is_quiet()


def test_a_grant_from_a_listing_is_watched(top, client):
    entry, = client.list("d", with_grants=True).entries
    (top / "d" / "f").chmod(0o600)
    assert entry.rights == R and broken(client, 1) == {entry.attr.id}


def test_a_change_through_another_hard_link_is_seen(top, client):
    os.link(top / "d" / "f", top.parent / "outside")
    held = client.acquire("d/f", R)
    (top.parent / "outside").write_bytes(b"new")
    assert broken(client, 1) == {held.attr.id}


def test_a_file_stays_watched_where_its_holder_moves_it(server, top, client):
    held = client.acquire("d/f", R)
    client.rename("d/f", "elsewhere/f")
    wait_until(lambda: server.admin("status")["watches"] == 3)
    assert client.is_quiet()
    (top / "elsewhere" / "f").chmod(0o600)
    assert broken(client, 1) == {held.attr.id}


@pytest.mark.parametrize("local_is_first", [True, False])
def test_a_local_change_is_not_taken_for_the_echo_of_a_clients(server, top, client, local_is_first):
    for mode in [0o600, 0o640] * 10:
        held = client.open("d/f", rights=RWH)
        steps = [lambda: (top / "d" / "f").chmod(mode), lambda: client.set_attr(held, modified=1)]
        for step in steps if local_is_first else reversed(steps):
            step()
        client.ack(client.notice())
        client.close(held)


def test_a_chmod_is_seen_amid_a_clients_writes(top, client):
    held = client.open("d/f", rights=RWH)
    writes = [client.send(Op.write(held, 0, bytes(1 << 18))) for _ in range(32)]
    (top / "d" / "f").chmod(0o600)
    client.ack(client.notice())
    for write in writes:
        client.results(write)


@pytest.mark.parametrize("mode", ["strict", "notify"])
def test_own_changes_do_not_echo(start_server, connect, mode):
    server = start_server("--set", f"local-access={mode}")
    client, listener = connect(server), Listener(server, connect(server))
    client.run(Op.mkdir("d"), Op.mkdir("d/e"), Op.acquire("d", R), Op.acquire("d/e", R))
    expected = [(n.ADDED, "d"), (n.ADDED, "d/e")]
    for _ in range(20):
        held = client.open("d/a", rights=RWH, flags=n.LASTING)
        client.run(Op.write(held, 0, b"text", modified=5), Op.change_space(held, n.RESIZE, 9),
                   Op.set_attr(held, mode=0o600), Op.set_xattr(held, "user.a", b"1"),
                   Op.rename("d/a", "d/b"), Op.link("d/b", "d/e/c"), Op.remove("d/b"),
                   Op.close(held), Op.set_attr("d", mode=0o750), Op.remove("d/e/c"))
        expected += [(n.ADDED, "d/a"), (n.MODIFIED, "d/a"), (n.RENAMED_FROM, "d/a"),
                     (n.RENAMED_TO, "d/b"), (n.ADDED, "d/e/c"), (n.REMOVED, "d/b"),
                     (n.MODIFIED, "d"), (n.REMOVED, "d/e/c")]
    assert listener.changes() == expected
    assert server.admin("status")["breaks"] == 0


def test_an_earlier_change_does_not_break_a_later_grant(server, top, client, other):
    listener = Listener(server, other)
    for text in b"one", b"three":
        (top / "d" / "f").write_bytes(text)
        held = client.open("d/f", rights=RWH)
        assert (n.MODIFIED, "d/f") in listener.changes()
        assert held.rights == RWH and client.is_quiet()
        client.close(held)


def test_what_a_listener_hears(server, top, client):
    listener = Listener(server, client)
    for change, heard in (
            (lambda: (top / "d/a").symlink_to("f"), [(n.ADDED, "d/a")]),
            (lambda: os.truncate(top / "d/f", 1), [(n.MODIFIED, "d/f")]),
            (lambda: (top / "d/f").chmod(0o600), [(n.MODIFIED, "d/f")]),
            (lambda: (top / "d").rename(top / "e"), [(n.RENAMED_FROM, "d"), (n.RENAMED_TO, "e")]),
            (lambda: (top / "e/a").rename(top / "a"), [(n.REMOVED, "e/a"), (n.ADDED, "a")]),
            (lambda: (top / "e").rename(top.parent / "out"), [(n.REMOVED, "e")]),
            (lambda: (top.parent / "out/f").unlink(), []),
            (lambda: (top.parent / "out").rename(top / "back"), [(n.ADDED, "back")]),
            (lambda: (top / "back/.tenure").mkdir(), []),
            (lambda: (top / "back/x").mkdir(), [(n.ADDED, "back/x")])):
        change()
        assert listener.changes() == heard


def test_a_new_tree_is_heard_of_whole(server, client):
    listener = Listener(server, client)
    (server.root / "a/b/c").mkdir(parents=True)
    (server.root / "a/b/c/d").symlink_to("nowhere")
    assert set(listener.changes()) == {(n.ADDED, name) for name in ("a", "a/b", "a/b/c", "a/b/c/d")}
    (server.root / "a/b/c/d").unlink()
    assert listener.changes() == [(n.REMOVED, "a/b/c/d")]


def test_the_state_directory_is_not_heard_of(start_server, connect):
    server = start_server()
    server.stop()
    server.state = server.root / "state"
    client = connect(server.start("--state", server.state))
    listener = Listener(server, client)
    (server.state / "secret").touch()
    assert listener.changes() == []


def test_a_listener_hears_nothing_of_where_it_may_not_look(start_server, connect):
    need_root("act as another user")
    server = start_server("--set", "run-as=nobody")
    listener = Listener(server, connect(server))
    (server.root / "private").mkdir(0o700)
    listener.changes()
    (server.root / "private" / "secret").touch()
    assert listener.changes() == []


def test_a_listener_follows_its_directory_within_the_share_only(server, top, client):
    folder, _ = client.run(Op.open("d", n.READ), Op.watch(JUST_OPENED, waits=False))
    (top / "d").rename(top / "elsewhere" / "d")
    assert client.watch(folder).overflowed
    os.truncate(top / "elsewhere/d/f", 1)
    assert client.watch(folder).data == b"\3f\0"
    listener = Listener(server, client)
    (top / "elsewhere" / "d").rename(top.parent / "out")
    (top.parent / "out" / "secret").touch()
    listener.changes()
    assert client.watch(folder, waits=False) == (b"", False)


def test_a_tree_leaves_watches_for_grants_and_says_that_it_has_gaps(start_server, connect):
    server = start_server("--set", "watches=16")
    client = connect(server)
    folder = client.run(Op.mkdir("tree"), Op.mkdir("other"), Op.open("tree", n.READ),
                        Op.watch(JUST_OPENED, True, False))[2]
    for number in range(30):
        (server.root / "tree" / str(number)).mkdir()
    wait_until(lambda: client.watch(folder).overflowed)
    assert client.open("other/f", rights=RWH).rights == RWH and "max_user_watches" in server.log()


def test_a_mount_over_a_directory_is_noticed(top, client, mount_tmpfs):
    ids = {client.acquire(name, R).attr.id for name in ("", "d")}
    mount_tmpfs(top / "d")
    assert broken(client, 2) == ids


def test_smb_is_told_and_finds_the_name_in_any_case(smb_server, smb):
    folder = smb.create("", smb2.OPEN, smb2.READING, options=smb2.DIRECTORY, lease=smb2.RH)
    waiting = smb.park(smb2.Op.notify(folder))
    with refused("OBJECT_NAME_NOT_FOUND"):
        smb.get("LOCAL")
    (smb_server.root / "local").write_bytes(b"text")
    assert smb.result(waiting) == [(smb2.ADDED, "local")] and smb.lease_break().to == 0
    assert smb.get("LOCAL") == b"text"
    smb.close(folder)


def test_a_chmod_leaves_an_smb_lease_and_a_moved_directory_takes_h(smb_server, smb, connect):
    smb.create("d", options=smb2.DIRECTORY)
    file = smb.create("d\\f", lease=smb2.RWH)
    listener = Listener(smb_server, connect(smb_server))
    (smb_server.root / "d/f").chmod(0o600)
    listener.changes()
    smb.echo()
    assert not smb.breaks
    (smb_server.root / "d").rename(smb_server.root / "e")
    assert smb.lease_break().to == smb2.RWH & ~2
    smb.close(file)


def test_an_open_handle_follows_a_local_rename(server, top, client):
    held = client.open("d/f", n.ALL, rights=RWH)
    (top / "d/f").rename(top / "d/g")
    client.ack(client.notice())
    wait_until(lambda: server.admin("opens")[0]["path"] == "d/g")
    client.rename(held, "d/h")
    assert os.listdir(top / "d") == ["h"]


def test_nfs_handles_follow_without_a_search(nfs_server, v3, connect):
    """Searches go 128 levels deep."""
    deep = Path(*["d"] * 130)
    (nfs_server.root / deep).mkdir(parents=True)
    (nfs_server.root / deep / "f").write_bytes(b"text")
    file, listener = v3.find(f"{deep}/f"), Listener(nfs_server, connect(nfs_server))
    (nfs_server.root / deep / "f").rename(nfs_server.root / deep.parent / "g")
    listener.changes()
    assert v3.read(file).data == b"text"


def test_an_nfs_handle_outlasts_a_move_by_link_and_unlink(nfs_server, v3, connect):
    root = nfs_server.root
    for name in "new", "cur":
        (root / name).mkdir()
    moved, deleted = v3.put("new/moved"), v3.put("new/deleted")
    client = connect(nfs_server)
    client.acquire("new", R)
    os.link(root / "new/moved", root / "cur/moved")
    for name in "moved", "deleted":
        (root / "new" / name).unlink()
    client.ack(client.notice())
    assert v3.status(v3.Op.getattr(deleted)) == "STALE" and v3.read(moved).data == b"text"


def test_the_handles_of_many_deleted_files_are_stale_at_once(nfs_server, v3, connect):
    files = [v3.put(str(number)) for number in range(200)]
    listener = Listener(nfs_server, connect(nfs_server))
    for number in range(200):
        (nfs_server.root / str(number)).unlink()
    listener.changes()
    assert v3.status(v3.Op.getattr(files[0])) == "STALE"
    calls = [v3.send(v3.Op.getattr(file)) for file in files]
    assert {v3.reply(call).status for call in calls} == {"STALE"}


def test_an_overflow_recalls_all_and_tells_the_listeners(server, top, client, other):
    held, listener = client.acquire("d/f", R), Listener(server, other)
    server.freeze()
    for _ in range(int(Path("/proc/sys/fs/inotify/max_queued_events").read_text()) // 4 + 1):
        (top / "elsewhere" / "g").rename(top / "elsewhere" / "h")
        (top / "elsewhere" / "h").rename(top / "elsewhere" / "g")
    (top / "d" / "f").chmod(0o600)
    (top / "new").mkdir()
    server.thaw()
    notice = client.notice()
    assert notice.file == held.attr.id and server.admin("status")["overflows"] == 1
    client.ack(notice)
    wait_until(lambda: other.watch(listener.handle, room=1 << 20).overflowed)
    listener.changes()
    (top / "new" / "x").mkdir()
    assert listener.changes() == [(n.ADDED, "new/x")]
    assert client.acquire("d/f", R).rights == R
    (top / "d" / "f").unlink()
    assert broken(client, 1) == {held.attr.id}


def test_nothing_unwatched_is_granted(start_server, connect):
    server = start_server("--set", "watches=3")
    client = connect(server)
    for name in "abc":
        (server.root / name).mkdir()
        (server.root / name / "f").touch()
    a, b, c = (client.acquire(f"{name}/f", RH) for name in "abc")
    assert (a.rights, b.rights, c.rights, c.flags) == (RH, RH, n.NONE, n.UNBACKED)
    assert "no-watch" in server.admin("status")["refused_grants"]
    assert "max_user_watches" in server.log()
    client.release(a.attr.id, a.sequence)
    c = wait_until(lambda: (got := client.acquire("c/f", RH)).rights and got)
    (server.root / "c" / "f").chmod(0o600)
    assert broken(client, 1) == {c.attr.id} and server.admin("status")["watches"] == 3


def replace(root):
    root.rename(root.with_name("moved"))
    root.mkdir()


def remove(root):
    shutil.rmtree(root)
    root.mkdir()


@pytest.mark.parametrize("mode", ["strict", "none"])
@pytest.mark.parametrize("lose", [replace, remove])
def test_a_share_that_is_gone_gives_errors(start_nfs, connect, smb_connect, nfs_connect, mode,
                                           lose):
    server = start_nfs(f"local-access={mode}")
    client, smb, v3 = connect(server), smb_connect(server), nfs_connect(server, 3)
    root, held = v3.root, client.acquire("", R)
    lose(server.root)
    for step in Op.list(""), Op.stat("f"), Op.open("f"):
        with refused("share-gone"):
            client.run(step)
    with refused("IO_DEVICE_ERROR"):
        smb.list()
    assert v3.status(v3.Op.readdir(root)) == "IO"
    assert broken(client, 1) == {held.attr.id}
    wait_until(lambda: server.admin("status")["shares_gone"] == ["share"])
    assert "vanished" in run("tenure", "--state", server.state, "ls", server.local_url(),
                             status=1).stderr


def test_a_share_that_comes_back_is_served_again(server, top, client):
    held = client.open("d/f")
    replace(top)
    wait_until(lambda: server.admin("status")["shares_gone"])
    client.write(held, 0, b"new")
    top.with_name("moved").rename(top)
    wait_until(lambda: not server.admin("status")["shares_gone"])
    assert client.read("d/f") == b"new" and client.acquire("d/f", RH).rights == RH


def test_an_unmounted_disk_is_never_served_as_an_empty_share(server, mount_tmpfs, connect):
    server.stop()
    mount_tmpfs(server.root)
    client = connect(server.start())
    client.mkdir("d")
    subprocess.run(["umount", "--lazy", server.root], check=True)
    try:
        with refused("share-gone"):
            client.list("")
        client.log_off()
        server.stop()
        errors = run("tenured", *server.arguments, status=1).stderr
        assert f"{server.root} is no longer mounted" in errors
        (server.root / "meant").touch()
        assert len(connect(server.start()).list("").entries) == 1
    finally:
        subprocess.run(["mount", "-t", "tmpfs", "none", server.root], check=True)


def test_a_state_of_the_first_format_keeps_its_accounts(start_server, connect):
    server = start_server()
    server.admin("user", action="add", name="kept", password="secret")
    server.stop()
    with contextlib.closing(sqlite3.connect(server.state / "state.db")) as database:
        database.executescript("DROP TABLE mounts; PRAGMA user_version = 1")
    assert connect(server.start(), "kept", "secret").session.may_write
