"""get, put, cp, mv and cat."""

import contextlib
import json
import os
import pty
import resource
import select
import socket
import stat
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from harness import PATIENCE, program, run, wait_until

CHUNK = 256 << 10


def client_for(server):
    return lambda *words, **options: run(
        "tenure", "--state", server.state, "--password-file", server.password_file,
        "--fingerprint", server.fingerprint, *words, **{"timeout": 300, **options})


@pytest.fixture
def tenure(server):
    return client_for(server)


def summary(top):
    """What a copy must keep of every file in a tree."""
    found = {}
    for path in [top, *top.rglob("*")]:
        about = path.lstat()
        content = path.read_bytes() if stat.S_ISREG(about.st_mode) else None
        found[path.relative_to(top)] = (
            about.st_mode, about.st_mtime_ns, os.readlink(path) if path.is_symlink() else content)
    return found


@pytest.fixture
def tree(tmp_path):
    top = tmp_path / "tree"
    (top / "deep" / "empty").mkdir(parents=True)
    for size in (0, 1, CHUNK - 1, CHUNK, CHUNK + 1, 9 * CHUNK + 5):
        (top / "deep" / str(size)).write_bytes(os.urandom(size))
    for name, mode in [("run 100%", 0o751), ("é\n#?*", 0o400), ("n" * 255, 0o666)]:
        (top / name).write_text(name)
        (top / name).chmod(mode)
    (top / os.fsdecode(b"\xff")).touch()
    (top / "dangling").symlink_to("/nowhere")
    (top / "soft").symlink_to("deep")
    for number, path in enumerate(top.rglob("*")):
        os.utime(path, ns=(0, 10**18 + number), follow_symlinks=False)
    (top / "deep").chmod(0o555)
    yield top
    subprocess.run(["chmod", "-R", "u+w", tmp_path], check=True)


@pytest.mark.threaded
@pytest.mark.parametrize("options", [[], ["--sync"]])
def test_a_tree_keeps_modes_times_and_links(server, tenure, tree, tmp_path, options):
    expected = summary(tree)
    done = tenure("put", "-r", "--json", tree, server.url(), *options)
    assert json.loads(done.stdout)["files"] == 12
    tenure("cp", "-r", server.url("tree"), server.url("copy"), *options)
    tenure("get", "-r", server.url("copy"), tmp_path / "back", *options)
    assert summary(server.root / "tree") == summary(tmp_path / "back") == expected
    assert server.admin("status")["opens"] == 0


def test_the_system_headers_make_the_round_trip(server, tenure, tmp_path):
    tenure("put", "-r", "/usr/include", server.url())
    tenure("get", "-r", server.url("include"), tmp_path)
    expected = summary(Path("/usr/include"))
    assert len(expected) > 1000 and summary(tmp_path / "include") == expected


def pages_with_data(path):
    """Every page that is not all zeros, by its offset. Holes are known to be, and are not read."""
    pages, offset = {}, 0
    with open(path, "rb", buffering=0) as file, contextlib.suppress(OSError):
        while offset := file.seek(offset, os.SEEK_DATA) + 4096:
            pages[offset] = file.read(4096)
    assert pages
    return {offset: page for offset, page in pages.items() if any(page)}


def test_a_sparse_file_of_five_gibibytes_makes_the_round_trip(server, tenure, tmp_path):
    with open(tmp_path / "sparse", "wb") as file:
        for offset in (4096, (2 << 30) - 100, (4 << 30) - 100, (4 << 30) + (9 << 20)):
            file.seek(offset)
            file.write(os.urandom(300_000))
        file.truncate(5 << 30)
    tenure("put", tmp_path / "sparse", server.url())
    tenure("cp", server.url("sparse"), server.url("copy"))
    tenure("get", server.url("copy"), tmp_path / "back")
    for path in (server.root / "sparse", server.root / "copy", tmp_path / "back"):
        assert path.stat().st_size == 5 << 30
        assert pages_with_data(path) == pages_with_data(tmp_path / "sparse")
        assert path.stat().st_blocks * 512 < 8 << 20


def test_streams(server, tenure, tmp_path):
    content = os.urandom(5 * CHUNK + 3)
    tenure("put", "-", server.url("piped"), input=content, text=False, umask=0o077)
    assert stat.S_IMODE((server.root / "piped").stat().st_mode) == 0o600
    tenure("put", "/proc/version", server.url())
    version = Path("/proc/version").read_bytes()
    assert tenure("cat", server.url("piped"), server.url("version"), text=False).stdout == (
        content + version)
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    tenure("get", server.url("version"), tmp_path / "pipe")
    assert os.read(reader, 4096) == version and (tmp_path / "pipe").is_fifo()
    os.close(reader)


def test_where_things_go(server, tenure, tmp_path):
    for name in "ab":
        (tmp_path / name).write_text(name)
    (server.root / "dir").mkdir()
    a, b = tmp_path / "a", tmp_path / "b"
    tenure("put", a, b, server.url("dir"))
    tenure("put", b, server.url("dir/a"))
    assert (server.root / "dir" / "a").read_text() == "b"
    assert "not a directory" in tenure("put", a, b, server.url("dir/a"), status=1).stderr
    assert "no such directory" in tenure("put", a, server.url("new") + "/", status=1).stderr
    assert "-r copies it" in tenure("get", server.url("dir"), tmp_path, status=1).stderr
    assert "is a directory" in tenure("cat", server.url("dir"), status=1).stderr
    (server.root / "dir" / "sub").mkdir()
    assert "into itself" in tenure("cp", "-r", server.url("dir"), server.url("dir/sub"),
                                   status=1).stderr
    (tmp_path / "soft").symlink_to("a")
    tenure("get", server.url("dir/b"), tmp_path / "soft")
    assert (tmp_path / "soft").is_symlink() and a.read_text() == "b"


def test_one_bad_file_does_not_stop_the_others(server, tenure, tmp_path):
    os.mkfifo(tmp_path / "a-pipe")
    for name in ("b-blocked", "c-fine"):
        (tmp_path / name).write_text(name)
    (server.root / "b-blocked").mkdir()
    done = tenure("put", "-r", f"{tmp_path}/.", server.url(), status=1)
    assert "a-pipe: not copied" in done.stderr and "b-blocked: is a directory" in done.stderr
    assert sorted(os.listdir(server.root)) == ["b-blocked", "c-fine"]


def test_a_link_in_the_way_is_not_followed(server, tenure, tmp_path):
    (server.root / "top" / "sub").mkdir(parents=True)
    (server.root / "top" / "sub" / "doc").touch()
    (tmp_path / "top").mkdir()
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "top" / "sub").symlink_to("../elsewhere")
    tenure("get", "-r", server.url("top"), tmp_path, status=1)
    assert os.listdir(tmp_path / "elsewhere") == []


@pytest.mark.parametrize("size", [200_000, 3_000_000])
def test_a_full_disk_leaves_the_old_file(server, tenure, mount_tmpfs, tmp_path, size):
    mount_tmpfs(server.root / "small", "100k")
    (server.root / "small" / "doc").write_text("old")
    (tmp_path / "doc").write_bytes(os.urandom(size))
    done = tenure("put", tmp_path / "doc", server.url("small"), status=1)
    assert done.stderr == "tenure: share/small/doc: no space left on device\n"
    assert [path.read_text() for path in (server.root / "small").iterdir()] == ["old"]


def test_a_get_that_fails_leaves_the_old_file(server, tenure, tmp_path):
    (server.root / "doc").write_bytes(os.urandom(8 * CHUNK))
    (tmp_path / "doc").write_text("old")
    done = tenure("get", server.url("doc"), tmp_path, status=1,
                  preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (CHUNK, CHUNK)))
    assert "file too large" in done.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_put_that_is_killed_leaves_nothing(server):
    put = subprocess.Popen([program("tenure"), "put", "--state", server.state, "-",
                            server.local_url("doc")], stdin=subprocess.PIPE)
    put.stdin.write(bytes(4 * CHUNK))
    put.stdin.flush()
    partial, = os.listdir(server.root)
    assert partial != "doc"
    put.kill()
    put.communicate(timeout=PATIENCE)
    wait_until(lambda: os.listdir(server.root) == [])


def test_a_terminal_is_shown_the_totals(server, tenure, tmp_path):
    (tmp_path / "doc").write_bytes(bytes(2048))
    assert tenure("put", tmp_path / "doc", server.url()).stderr == ""
    screen, terminal = pty.openpty()
    tenure("put", tmp_path / "doc", server.url(), stderr=terminal)
    assert b"1 file, 2" in os.read(screen, 4096)
    os.close(screen)
    os.close(terminal)


def test_mv_within_and_between_shares(start_server, tree, tmp_path):
    (tmp_path / "second").mkdir()
    server = start_server(f"second={tmp_path}/second", f"again={tmp_path}/second")
    tenure = client_for(server)
    (tree / "deep").chmod(0o755)
    tenure("put", "-r", tree, server.url())
    inode = (server.root / "tree").stat().st_ino
    tenure("mv", server.url("tree"), server.url("renamed"))
    assert (server.root / "renamed").stat().st_ino == inode
    tenure("mv", server.url("renamed"), "tenure:///second")
    assert os.listdir(server.root) == []
    for path in ("renamed", "renamed/deep/1"):
        same = tenure("mv", f"tenure:///second/{path}", f"tenure:///again/{Path(path).parent}",
                      status=1)
        assert "the source itself" in same.stderr
    assert summary(tmp_path / "second" / "renamed") == summary(tree)


def make_files(top, files):
    for name, text in files.items():
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).write_text(text)


def texts(top):
    return {str(path.relative_to(top)): path.read_text()
            for path in top.rglob("*") if path.is_file()}


@pytest.fixture
def two_shares(start_server, tmp_path):
    (tmp_path / "second").mkdir()
    server = start_server(f"second={tmp_path}/second")
    return server, client_for(server), tmp_path / "second"


def test_mv_does_not_replace_what_it_has_just_moved(server, tenure):
    make_files(server.root, {"a/doc": "first", "b/doc": "second"})
    said = tenure("mv", server.url("a/doc"), server.url("b/doc"), server.url(), status=1).stderr
    assert "same name" in said
    assert texts(server.root) == {"doc": "first", "b/doc": "second"}


def test_mv_between_shares_does_not_merge_directories(two_shares):
    server, tenure, second = two_shares
    make_files(server.root, {"dir/doc": "mine"})
    make_files(second, {"dir/doc": "theirs"})
    assert "not empty" in tenure("mv", server.url("dir"), "tenure:///second", status=1).stderr
    assert (texts(server.root), texts(second)) == ({"dir/doc": "mine"}, {"dir/doc": "theirs"})
    (second / "dir" / "doc").unlink()
    tenure("mv", server.url("dir"), "tenure:///second")
    assert (texts(server.root), texts(second)) == ({}, {"dir/doc": "mine"})


def test_mv_between_shares_keeps_a_source_that_changes_meanwhile(two_shares):
    server, tenure, second = two_shares
    make_files(server.root, {"dir/held": "old"})
    command = [program("tenure"), "--state", server.state, "script", server.local_url(), "-"]
    with ThreadPoolExecutor() as pool, subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as holder:

        def step(line):
            print(line, file=holder.stdin, flush=True)
            return holder.stdout.readline()

        assert "ok batch" in step("a open dir/held oplock=batch")
        moving = pool.submit(tenure, "mv", server.url("dir"), "tenure:///second", status=1)
        assert "level2" in step("a break dir/held")
        make_files(server.root, {"dir/late": "new"})
        step("a close dir/held")
    assert "changed while" in moving.result().stderr
    assert texts(server.root) == {"dir/held": "old", "dir/late": "new"}


def test_get_does_not_follow_a_link_that_it_has_made(server, tenure, tmp_path):
    outside, into = tmp_path / "outside", tmp_path / "into"
    outside.mkdir()
    into.mkdir()
    make_files(server.root, {"b/name/doc": "text"})
    (server.root / "name").symlink_to(outside)
    said = tenure("get", "-r", server.url("name"), server.url("b/name"), into, status=1).stderr
    assert "not a directory" in said
    assert os.listdir(outside) == []


def test_cat_of_what_the_server_calls_a_link(server, tmp_path_factory):
    make_files(server.root, {"doc": "text"})
    (server.root / "doc").chmod(0o641)
    true, false = ((kind | 0o641).to_bytes(4, "big") for kind in (stat.S_IFREG, stat.S_IFLNK))
    state = tmp_path_factory.mktemp("s")
    with socket.socket(socket.AF_UNIX) as listener, ThreadPoolExecutor() as pool:
        listener.settimeout(PATIENCE)
        listener.bind(str(state / "tenure.sock"))
        listener.listen()
        cat = pool.submit(run, "tenure", "--state", state, "cat", server.local_url("doc"), status=1)
        with listener.accept()[0] as near, socket.socket(socket.AF_UNIX) as far:
            far.connect(str(server.state / "tenure.sock"))
            while True:
                ready = select.select([near, far], [], [], PATIENCE)[0][0]
                if not (data := ready.recv(65536)):
                    break
                (far if ready is near else near).sendall(data.replace(true, false))
    assert "symbolic link" in cat.result().stderr
