"""NFS file handles: they last as long as their files, and lead nowhere else."""

import contextlib
import os
import sqlite3

import pytest

import nfs_rpc as r
import smb2 as s
from harness import run, wait_until


@pytest.fixture
def server(nfs_server):
    return nfs_server


class Tree:
    """The handles of a/b/f and of its directories."""

    def __init__(self, nfs):
        self.nfs, self.made = nfs, 0
        (nfs.server.root / "a" / "b").mkdir(parents=True)
        (nfs.server.root / "elsewhere").mkdir()
        self.file, self.top, self.inner = nfs.put("a/b/f"), nfs.find("a"), nfs.find("a/b")

    def assert_is_at(self, path):
        nfs, self.made = self.nfs, self.made + 1
        assert nfs.read(self.file).data == b"text"
        assert "b" in nfs.names(self.top)
        nfs.mkdir(self.inner, str(self.made))
        assert (nfs.server.root / path / "b" / str(self.made)).is_dir()
        parent = nfs.lookupp(self.inner) if nfs.version == 4 else nfs.lookup(self.inner, "..")
        assert r.handle_of(parent) == nfs.find(path) == self.top
        assert nfs.find(path + "/b/f") == self.file


def uses(nfs, handle):
    op, root = nfs.Op, nfs.root
    return [op.getattr(handle), op.setattr(handle, mode=0o700), op.access(handle), op.read(handle),
            op.write(handle, 0, b"x"), op.commit(handle), op.link(handle, root, "stolen")]


def uses_as_directory(nfs, handle):
    op, root = nfs.Op, nfs.root
    return [op.getattr(handle), op.lookup(handle, "f"), op.readdir(handle), op.create(handle, "x"),
            op.mkdir(handle, "x"), op.remove(handle, "f"), op.rename(handle, "f", root, "stolen")]


def statuses(nfs, requests):
    return {nfs.status(request) for request in requests}


@pytest.mark.parametrize("kill", [True, False])
def test_handles_survive_a_restart(server, nfs, kill, tmp_path):
    tree, root = Tree(nfs), nfs.root
    (server.root / "elsewhere" / "listed").write_bytes(b"never looked up")
    [listed] = [entry for entry in nfs.readdir(nfs.find("elsewhere"), plus=True).entries
                if entry.name == "listed"]
    attr = nfs.getattr(tree.file)
    server.restart(f"added={tmp_path}", kill=kill)
    nfs.come_back()
    assert nfs.getattr(tree.file) == attr and nfs.read(listed).data == b"never looked up"
    tree.assert_is_at("a")
    assert nfs.share_root("share") == root


def test_handles_follow_renames_by_anyone(server, nfs, client, smb_connect):
    tree, smb = Tree(nfs), smb_connect(server)
    nfs.rename(nfs.root, "a", nfs.root, "by-nfs")
    tree.assert_is_at("by-nfs")
    client.rename("by-nfs", "elsewhere/native")
    tree.assert_is_at("elsewhere/native")
    folder = smb.create("elsewhere\\native", s.OPEN)
    smb.rename(folder, "by-smb")
    smb.close(folder)
    tree.assert_is_at("by-smb")
    (server.root / "by-smb").rename(server.root / "elsewhere" / "local")
    (server.root / "by-smb" / "b").mkdir(parents=True)
    (server.root / "by-smb" / "b" / "f").write_bytes(b"an impostor")
    tree.assert_is_at("elsewhere/local")


def test_handles_follow_renames_around_a_restart(server, nfs, connect):
    tree = Tree(nfs)
    connect(server).rename("a", "before")
    server.restart()
    nfs.come_back()
    tree.assert_is_at("before")
    server.kill()
    (server.root / "before").rename(server.root / "elsewhere" / "meanwhile")
    server.restart()
    nfs.come_back()
    tree.assert_is_at("elsewhere/meanwhile")


def test_a_handle_lasts_while_any_name_does(server, nfs):
    file = nfs.put("first")
    (server.root / "d").mkdir()
    os.link(server.root / "first", server.root / "d" / "unseen")
    nfs.remove(nfs.root, "first")
    assert nfs.read(file).data == b"text" and nfs.find("d/unseen") == file


def test_the_handle_of_what_is_deleted_is_stale(server, nfs):
    root = nfs.root
    removed, replaced, local = nfs.put("removed"), nfs.put("replaced"), nfs.put("local")
    folder = nfs.mkdir(root, "d").handle
    for file in removed, replaced, local:
        nfs.write(file, 0, b"used")
    nfs.put("new")
    nfs.remove(root, "removed")
    nfs.rename(root, "new", root, "replaced")
    nfs.rmdir(root, "d")
    (server.root / "local").unlink()
    # Most file systems give these the inode numbers that have just been freed.
    successors = {nfs.put("removed"), nfs.put("local"), nfs.mkdir(root, "d").handle}
    assert not successors & {removed, local, folder}
    for _ in range(2):
        for file in removed, replaced, local:
            assert statuses(nfs, uses(nfs, file)) == {"STALE"}
        assert statuses(nfs, uses_as_directory(nfs, folder)) == {"STALE"}
        server.restart()
        nfs.come_back()


def test_an_open_file_is_usable_after_its_removal(server, v4, rival):
    for remove in lambda: rival.remove(rival.root, "f"), (server.root / "f").unlink:
        file = v4.create(v4.root, "f")
        remove()
        v4.write(file, 0, b"still here")
        v4.commit(file)
        v4.setattr(file, size=5)
        assert v4.read(file).data == b"still" and v4.getattr(file).numlinks == 0
        assert os.listdir(server.root) == []
        v4.close(file)
        assert v4.status(v4.Op.getattr(file)) == "STALE"


def test_what_is_moved_out_of_the_share_is_out_of_reach(server, nfs):
    tree = Tree(nfs)
    (server.root / "a").rename(server.home / "a")
    (server.root / "a").symlink_to("../a")
    assert statuses(nfs, uses(nfs, tree.file) + uses_as_directory(nfs, tree.inner)) == {"STALE"}
    assert (server.home / "a" / "b" / "f").read_bytes() == b"text"


def test_a_file_in_use_does_not_stay_in_reach_by_being_used(server, nfs):
    file = nfs.put("f")
    nfs.read(file)
    (server.root / "f").rename(server.home / "f")
    assert nfs.status(nfs.Op.link(file, nfs.root, "back")) == "STALE"
    wait_until(lambda: nfs.status(nfs.Op.write(file, 0, b"t")) == "STALE")


def test_use_through_another_share_does_not_bring_a_file_in_reach(start_nfs, nfs_connect, tmp_path):
    server = start_nfs(arguments=[f"other={tmp_path}"])
    client = nfs_connect(server, 3)
    file = client.put("f")
    (server.root / "f").rename(tmp_path / "f")
    client.write(client.lookup(client.share_root("other"), "f"), 0, b"secret")
    assert client.status(client.Op.read(file)) == "STALE"


def test_what_comes_back_into_the_share_is_followed_again(server, v3):
    folder = v3.mkdir(v3.root, "d")
    (server.root / "d").rename(server.home / "d")
    assert v3.status(v3.Op.getattr(folder)) == "STALE"
    (server.home / "d").rename(server.root / "d")
    v3.getattr(folder)
    (server.root / "d").rename(server.root / "e")
    assert v3.getattr(folder).type == r.DIRECTORY


@pytest.mark.threaded
def test_a_directory_that_is_being_moved_is_never_stale(start_nfs, nfs_connect):
    server = start_nfs("nfs-sync=no")
    mover, looker = nfs_connect(server, 3), nfs_connect(server, 3)
    folders = [mover.mkdir(mover.root, str(number)) for number in range(40)]
    moved = mover.mkdir(folders[0], "moved")
    mover.create(moved, "f")
    for turn in range(1000):
        moving = mover.send(mover.Op.rename(folders[turn % 40], "moved",
                                            folders[(turn + 1) % 40], "moved"))
        sent = [looker.send(looker.Op.lookup(moved, "f")) for _ in range(8)]
        assert {looker.reply(each).status for each in sent} == {"ok"}
        mover.result(moving)


def test_a_path_that_has_grown_too_long_is_an_error(v3):
    ends = [v3.mkdir(v3.root, top) for top in "ab"]
    for _ in range(10):
        ends = [v3.mkdir(end, "x" * 250) for end in ends]
    v3.rename(v3.root, "b", ends[0], "b")
    assert v3.status(v3.Op.getattr(ends[1])) == "NAMETOOLONG"
    v3.rename(ends[0], "b", v3.root, "b")


def test_made_up_handles(server, nfs, start_nfs, nfs_connect):
    file = nfs.put("f")
    for malformed in b"", b"x", file[:-1], file + b"\0", bytes(len(file)), b"\xff" * 64:
        assert nfs.status(nfs.Op.getattr(malformed)) == "BADHANDLE", malformed
    altered = [file[:at] + bytes([file[at] ^ bit]) + file[at + 1:]
               for at in range(len(file)) for bit in (1, 2, 128)]
    assert statuses(nfs, map(nfs.Op.getattr, altered)) <= {"STALE", "BADHANDLE"}
    assert statuses(nfs, uses(nfs, altered[-1])) == {"STALE"}

    # Another server signs with another key, even for the same directory under the same name.
    twin = nfs_connect(start_nfs(arguments=[server.root], serve=False), nfs.version)
    assert nfs.status(nfs.Op.getattr(twin.find("f"))) == "STALE"


def test_the_handles_of_a_share_that_is_gone_are_stale(server, nfs, tmp_path):
    (tmp_path / "f").touch()
    server.restart(f"second={tmp_path}")
    nfs.come_back()
    root = nfs.share_root("second")
    file = r.handle_of(nfs.lookup(root, "f"))
    (server.home / "another").mkdir()
    for shares in [], [f"second={server.home / 'another'}"]:
        server.restart(*shares)
        nfs.come_back()
        assert statuses(nfs, map(nfs.Op.getattr, (root, file))) == {"STALE"}


def test_a_newer_table_of_handles_is_refused_untouched(server, v3):
    def stored():
        return {file: file.read_bytes() for file in server.state.glob("handles.db*")}

    v3.put("f")
    server.stop()
    path = server.state / "handles.db"
    assert path.stat().st_mode & 0o077 == 0
    with contextlib.closing(sqlite3.connect(path)) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (1,)
        database.execute("PRAGMA user_version = 999")
    before = stored()
    errors = run("tenured", *server.arguments, status=1).stderr
    assert str(path) in errors and "has format 999" in errors and stored() == before
