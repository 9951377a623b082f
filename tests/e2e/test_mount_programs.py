"""Everyday programs in a mount. tests/interop/mount_workloads.py has the long runs."""

import shutil

import pytest

from harness import SOURCE
from mounts import contents, tool

pytestmark = pytest.mark.threaded


def test_git_between_two_mounts(server, mount):
    a, b = mount(server), mount(server)
    shutil.copytree(SOURCE / "docs", a / "first")
    for command in ["init"], ["add", "."], ["commit", "-m", "Begin"]:
        tool("git", "-C", a / "first", *command)
    assert tool("git", "-C", b / "first", "status", "--porcelain") == ""
    tool("git", "clone", b / "first", b / "second")
    (a / "first" / "development.md").write_text("rewritten\n")
    tool("git", "-C", a / "first", "commit", "-am", "Rewrite")
    tool("git", "-C", a / "first", "gc")
    tool("git", "-C", b / "second", "pull")
    assert (a / "second" / "development.md").read_text() == "rewritten\n"
    a.stop()
    b.stop()
    for name in "first", "second":
        assert tool("git", "-C", server.root / name, "fsck", "--strict") == ""


def test_rsync_has_nothing_to_do_the_second_time(server, mount, tmp_path):
    shutil.copytree(SOURCE / "docs", tmp_path / "docs")
    (tmp_path / "soft").symlink_to("docs")
    (tmp_path / "hard").hardlink_to(tmp_path / "docs" / "development.md")
    here = mount(server)
    rsync = ["rsync", "--archive", "--hard-links", "--xattrs", "--itemize-changes", f"{tmp_path}/"]
    assert "development.md" in tool(*rsync, here / "copy")
    assert tool(*rsync, "--checksum", here / "copy") == ""
    here.stop()
    assert tool(*rsync, "--checksum", server.root / "copy") == ""


def test_tar_finds_nothing_changing_under_it(server, mount, tmp_path):
    here = mount(server)
    shutil.copytree(SOURCE / "docs", here / "docs")
    assert tool("tar", "-C", here, "-cf", tmp_path / "docs.tar", "docs") == ""
    (here / "back").mkdir()
    assert tool("tar", "-C", here / "back", "-xf", tmp_path / "docs.tar") == ""
    assert contents(here / "back" / "docs") == contents(SOURCE / "docs")


def test_a_program_runs_from_a_mount(server, mount):
    here = mount(server)
    (here / "hello.c").write_text('#include <stdio.h>\nint main(void) { puts("hello"); }\n')
    tool("cc", "-o", "hello", "hello.c", cwd=here)
    assert tool(here / "hello") == tool(mount(server) / "hello") == "hello\n"
