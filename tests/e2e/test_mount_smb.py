"""A mount beside an SMB client: each sees at once what the other has done."""

import errno
import os
from pathlib import Path

import pytest

import smb2 as s
from harness import wait_until
from mounts import failing, opened
from native import refused

pytestmark = pytest.mark.threaded

VERSIONS = [b"version %03d" % number for number in range(20)]


@pytest.fixture
def here(smb_server, mount):
    return mount(smb_server, write_delay="1h", close_delay="1h")


def test_smb_reads_what_the_mount_holds(here, smb):
    for data in VERSIONS:
        (here / "f").write_bytes(data)
        assert smb.get("f") == data


def test_smb_lists_the_size_of_what_the_mount_holds(here, smb):
    with opened(here / "f") as file:
        for size in range(1, 10):
            os.write(file, b"x")
            assert smb.list()["f"].size == size


def test_the_mount_reads_what_smb_wrote(here, smb):
    for data in VERSIONS:
        smb.put("f", data)
        assert (here / "f").read_bytes() == data


def test_open_files_see_each_others_writes(here, smb):
    theirs = smb.create("f")
    with opened(here / "f") as ours:
        for number, data in enumerate(VERSIONS):
            os.pwrite(ours, data.upper(), number)
            assert smb.read(theirs, number) == data.upper() == os.pread(ours, 100, number)
            smb.write(theirs, number + 1, data)
            assert os.pread(ours, 100, number + 1) == data


def test_the_mount_sees_smbs_changes_to_names(here, smb):
    (here / "d").mkdir()
    for data in VERSIONS:
        assert not (here / "d" / "f").exists() and os.listdir(here / "d") == []
        smb.put("d\\f", b"first")
        assert (here / "d" / "f").read_bytes() == b"first" and os.listdir(here / "d") == ["f"]
        draft = smb.create("draft")
        smb.write(draft, 0, data)
        smb.rename(draft, "d\\f", replace=True)
        smb.close(draft)
        assert (here / "d" / "f").read_bytes() == data and os.listdir(here) == ["d"]
        smb.delete("d\\f")


def test_smb_sees_the_mounts_changes_to_names(here, smb):
    for data in VERSIONS:
        (here / "draft").write_bytes(data)
        assert list(smb.list()) == ["draft"]
        (here / "draft").rename(here / "f")
        assert list(smb.list()) == ["f"] and smb.get("f") == data
        (here / "f").unlink()
        with refused("OBJECT_NAME_NOT_FOUND"):
            smb.get("f")


def test_a_read_waits_for_a_lease_holders_data(here, agent, smb):
    file = smb.create("f", lease=s.RWH)
    assert file.lease == s.RWH
    reader = agent().begin(Path.read_bytes, here / "f")
    notice = smb.lease_break()
    smb.write(file, 0, b"cached by SMB")
    assert reader.is_busy()
    smb.ack_lease(notice.key, notice.to)
    assert reader.result() == b"cached by SMB"


def test_a_write_breaks_a_read_lease(here, smb):
    smb.put("f", b"old")
    file = smb.create("f", lease=s.R)
    assert file.lease == s.R
    with opened(here / "f") as ours:
        os.write(ours, b"new")
        assert smb.lease_break().to == 0 and smb.read(file) == b"new"


def test_a_close_that_is_held_is_no_sharing_violation(here, smb):
    (here / "f").write_bytes(b"closed")
    assert smb.read(smb.create("f", s.OPEN, share=0)) == b"closed"


def test_a_close_that_crosses_the_break_is_no_sharing_violation(here, smb):
    with opened(here / "f") as file:
        os.write(file, b"closed")
        os.close(os.dup(file))
        request, = smb.send(s.Op.create("f", s.OPEN, share=0))
        wait_until(lambda: here.status()["breaks"])
    assert smb.read(smb.result(request)) == b"closed"


def test_a_share_mode_bars_a_file_that_the_mount_has_cached(here, smb):
    smb.put("f", b"data")
    assert (here / "f").read_bytes() == b"data"
    here.settled()
    file = smb.create("f", s.OPEN, share=0)
    with failing(errno.EBUSY):
        (here / "f").read_bytes()
    smb.close(file)
    assert (here / "f").read_bytes() == b"data"


def test_a_file_that_is_open_in_the_mount_cannot_be_had_alone(here, smb):
    smb.put("f", b"data")
    assert (here / "f").read_bytes() == b"data"
    with opened(here / "f", os.O_RDONLY), refused("SHARING_VIOLATION"):
        smb.create("f", s.OPEN, share=0)


def test_smbs_lock_bars_the_mounts_writes(here, smb):
    (here / "f").write_bytes(b"0123456789")
    file = smb.create("f")
    smb.lock(file, 2, 2)
    with opened(here / "f", os.O_WRONLY) as ours:
        with failing(errno.EACCES):
            os.pwrite(ours, b"x", 2)
        os.pwrite(ours, b"x", 8)
    assert smb.read(file) == b"01234567x9"
