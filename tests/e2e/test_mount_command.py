"""Mounting and unmounting: tenure mount, mount.tenure and tenure status."""

import errno
import json
import os
import signal
import socket
from pathlib import Path

import pytest

from harness import need_root, run, wait_until
from mounts import MIB, contents, export, exported, failing, opened

COUNTERS = ("requests", "breaks", "cache-hits", "cache-misses", "reopens", "conflicts",
            "dirty-bytes", "cached-bytes", "bytes-fetched", "bytes-sent", "disk-bytes", "disk-hits",
            "damaged-blocks", "failed-writes")


@pytest.mark.parametrize("by_signal", [None, signal.SIGTERM], ids=["fusermount3", "SIGTERM"])
def test_unmounting_flushes(server, mount, by_signal):
    here = mount(server, write_delay="1h", close_delay="1h")
    files = {str(number): os.urandom(number * 5000) for number in range(50)}
    for name, data in files.items():
        (here / name).write_bytes(data)
    assert here.status()["dirty-bytes"] > 0
    here.stop(by_signal=by_signal)
    assert contents(server.root) == files and here.log() == ""
    wait_until(lambda: server.admin("clients") == [])


def test_sigterm_flushes_a_file_that_is_still_open(server, mount, agent):
    here, writer = mount(server, write_delay="1h"), agent()
    writer(os.write, writer(os.open, here / "f", os.O_WRONLY | os.O_CREAT), b"held")
    here.stop(by_signal=signal.SIGTERM)
    assert exported(server, "f") == b"held"


def test_without_foreground_it_returns_once_mounted(server, new_mount):
    data = export(server, "old", 100)
    here = new_mount(server, write_delay="1h").start_in_background()
    assert (here / "old").read_bytes() == data
    (here / "new").write_bytes(b"held")
    here.stop()
    assert exported(server, "new") == b"held"


def test_a_directory_of_a_share_can_be_mounted(server, mount):
    data = export(server, "a b/c/f", 100)
    here = mount(server, server.url("a b/c"))
    (here / "d").mkdir()
    assert contents(here) == contents(server.root / "a b" / "c") == {"d": None, "f": data}


def test_mounting_through_the_unix_socket(server, new_mount):
    data = export(server, "f", 100)
    here = new_mount(server, server.local_url())
    del here.options["password-file"], here.options["fingerprint"]
    assert contents(here.start()) == {"f": data}
    assert [client["address"] for client in server.admin("clients")] == ["local"]


def test_the_helper_takes_the_options_of_fstab(server, new_mount):
    here = new_mount(server, cache_level="warehouse", consistency="ttl", write_delay="1h")
    here.start_by_helper("rw", "defaults", "noauto", "_netdev", "nofail", "x-systemd.automount",
                         "x-systemd.idle-timeout=60")
    assert here.status().items() >= {"cache-level": "warehouse", "consistency": "ttl"}.items()
    (here / "f").write_bytes(b"held")
    here.stop()
    assert exported(server, "f") == b"held" and os.listdir(here.cache)


def test_the_helper_mounts_read_only(server, new_mount):
    data = export(server, "f", 100)
    here = new_mount(server).start_by_helper("ro")
    with failing(errno.EROFS):
        (here / "f").unlink()
    assert os.statvfs(here).f_flag & os.ST_RDONLY and contents(here) == {"f": data}


def test_other_users_come_in_only_with_allow_other(server, new_mount, agent):
    need_root("act as another user")
    data = export(server, "public", 100)
    export(server, "private", 100)
    for name, mode in (".", 0o755), ("public", 0o644), ("private", 0o600):
        (server.root / name).chmod(mode)
    closed, shared = new_mount(server).start_by_helper(), new_mount(server)
    shared.start_by_helper("allow_other")
    stranger = agent()
    stranger(os.setgid, 65534)
    stranger(os.setuid, 65534)
    assert stranger(Path.read_bytes, shared / "public") == data
    for path in closed / "public", shared / "private":
        with failing(errno.EACCES):
            stranger(Path.read_bytes, path)


def test_the_helper_names_an_option_that_it_does_not_know(server, new_mount):
    here = new_mount(server)
    done = here.run_helper("cache-levle=off", status=None)
    assert done.returncode != 0 and "cache-levle" in done.stderr and not here.is_mounted()


def refusal(here, *options, status=1):
    done = run("tenure", "mount", *options, *here.arguments(), status=status)
    assert not here.is_mounted() and "ready" not in done.stdout
    return done.stderr


@pytest.mark.parametrize("options", [[], ["--foreground"]], ids=["background", "foreground"])
def test_a_bad_mount_point_is_named(server, new_mount, options):
    here = new_mount(server)
    here.path.rmdir()
    said = refusal(here, *options)
    assert str(here) in said and "no such file" in said.lower()
    here.path.touch()
    said = refusal(here, *options)
    assert str(here) in said and "not a directory" in said.lower()


def test_a_bad_address_is_named(server, new_mount):
    export(server, "plain-file", 1)
    assert "sharer" in refusal(new_mount(server, server.url() + "r"))
    for name in "missing", "plain-file":
        assert name in refusal(new_mount(server, server.url(name)))
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        said = refusal(new_mount(server, f"tenure://{server.user}@{address}/share"))
    assert address in said and "refused" in said


def test_a_wrong_password_mounts_nothing(server, new_mount):
    server.password_file.write_text("wrong\n")
    assert "password" in refusal(new_mount(server))


@pytest.mark.parametrize("key, value", [
    ("cache-level", "forever"), ("consistency", "loose"), ("cache-size", "big"),
    ("read-ahead-misses", "-1"), ("true-commit", "perhaps"), ("cache-levle", "off")])
def test_a_bad_setting_is_named(server, new_mount, key, value):
    assert key in refusal(new_mount(server, **{key: value}), status=2)


def test_wrong_usage(server):
    for words in ["mount"], ["mount", server.url()], ["status"]:
        assert words[0] in run("tenure", *words, status=2).stderr


def test_status(server, mount):
    data = export(server, "d/f", MIB)
    here = mount(server, write_delay="1h")
    assert (here / "d" / "f").read_bytes() == data
    with opened(here / "new") as file:
        os.write(file, b"12345")
    status = here.settled()
    assert all(type(status[key]) is int for key in COUNTERS)
    assert f"127.0.0.1:{server.port}/share" in status["address"]
    assert status.items() >= {
        "connected": True, "cache-level": "long-lived", "consistency": "strict", "dirty-bytes": 5,
        "bytes-sent": 0, "conflicts": 0, "failed-writes": 0, "last-failure": None}.items()
    assert min(status["bytes-fetched"], status["cached-bytes"]) >= MIB and status["requests"] > 0
    for said in (run("tenure", "status", here, "--json").stdout,
                 os.getxattr(here / "d" / "f", "system.tenure.status")):
        other = json.loads(said)
        assert other.keys() == status.keys() and other["requests"] == status["requests"]
    assert "long-lived" in run("tenure", "status", here).stdout


def test_status_of_a_directory_that_is_not_a_mount(tmp_path):
    assert str(tmp_path) in run("tenure", "status", tmp_path, status=1).stderr
