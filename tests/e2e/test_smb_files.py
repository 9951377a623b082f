"""What SMB's names, links, attributes and streams are in the served directory."""

import os
import unicodedata

import pytest

import smb2 as s
from native import refused
from smb_tools import smbclient

HIDDEN, SYSTEM, ARCHIVE = 2, 4, 0x20


def test_names_match_in_any_case_and_keep_theirs(smb_server, smb):
    smb.close(smb.create("Földer", options=s.DIRECTORY))
    smb.put("FÖLDER\\ReadMe", b"one")
    smb.put("földer\\README", b"two")
    assert (smb_server.root / "Földer" / "ReadMe").read_bytes() == b"two"
    assert list(smb.list("FöLDER", "r*E")) == os.listdir(smb_server.root / "Földer") == ["ReadMe"]
    with refused("OBJECT_NAME_COLLISION"):
        smb.create("Földer\\readme", s.NEW)
    smb.rename(smb.create("földer\\readme"), "földer\\readME")
    assert os.listdir(smb_server.root / "Földer") == ["readME"]


@pytest.mark.parametrize("names", [
    ["same", "Same", "SAME"],
    ["😀", "a👩‍👩‍👧b", "ø", "日本語"],
    [*(f"a{character}b" for character in ':*?"<>|\\\1\n'), "dot.", "space ", "...", " "],
    [b"\xff", b"caf\xe9", b"\xed\xa0\x80", b"\xc0\xaf", b"\xf0\x9f"],
    ["a:", "a\uf022", "\uf0ff", b"\xff"],
    [unicodedata.normalize(form, "café") for form in ("NFC", "NFD")],
    ["n" * 255, "é" * 127 + "x", "😀" * 63 + "xyz", ":" * 255, b"\xff" * 255],
], ids=["case", "emoji", "forbidden", "not-utf-8", "private-use", "normal-forms", "255-bytes"])
def test_every_name_that_is_listed_opens_its_own_file(smb_server, smb, names):
    names = sorted(map(os.fsencode, names))
    for name in names:
        (smb_server.root / os.fsdecode(name)).write_bytes(name)
    listed = smb.list()
    assert not set("".join(listed)) & set(':*?"<>|\\\1\n')
    assert not any(name.endswith((".", " ")) for name in listed)
    assert sorted(map(smb.get, listed)) == names
    for name in listed:
        smb.delete(name)
    assert os.listdir(smb_server.root) == []


def test_new_names(smb_server, smb):
    made = {"😀": "😀", "n" * 255: "n" * 255, "a\uf022b\uf029": "a:b."}
    for name in made:
        smb.put(name, b"")
    assert set(os.listdir(smb_server.root)) == set(made.values()) and set(smb.list()) == set(made)
    for name in *(f"a{character}" for character in '*?"<>|\0\1\ud800'), "n" * 256, "é" * 128:
        with refused("OBJECT_NAME_INVALID"):
            smb.create(name)


@pytest.mark.parametrize("stored, asked", [("NFC", "NFD"), ("NFD", "NFC")])
def test_a_name_opens_in_the_other_normal_form(smb_server, smb, stored, asked):
    (smb_server.root / unicodedata.normalize(stored, "café")).write_bytes(b"x")
    assert smb.get(unicodedata.normalize(asked, "CAFÉ")) == b"x"


def test_symlinks_are_followed_inside_the_share(smb_server, smb):
    root = smb_server.root
    (root / "d").mkdir()
    (root / "d" / "f").write_bytes(b"target")
    for name, text in ("file", "d/f"), ("folder", "d"), ("d/up", "../file"):
        (root / name).symlink_to(text)
    assert [smb.get(path) for path in ("FILE", "folder\\F", "d\\up")] == [b"target"] * 3
    assert smb.list()["file"].size == 6 and set(smb.list("folder")) == {"f", "up"}
    smb.put("file", b"changed")
    assert (root / "file").is_symlink() and (root / "d" / "f").read_bytes() == b"changed"


def test_deleting_or_renaming_a_symlink_leaves_its_target(smb_server, smb):
    root = smb_server.root
    (root / "d").mkdir()
    (root / "f").write_bytes(b"target")
    for name, text in {"a": "f", "b": "f", "c": "f", "e": "f", "g": "d", "h": "missing"}.items():
        (root / name).symlink_to(text)
    smb.delete("a")
    smb.delete("b", s.OPEN_REPARSE_POINT)
    link = smb.create("c", s.OPEN, s.DELETING)
    smb.set(link, s.DISPOSITION, b"\1")
    smb.close(link)
    smbclient(smb_server, "rename e moved; del moved; rmdir g; del h")
    assert sorted(os.listdir(root)) == ["d", "f"] and (root / "f").read_bytes() == b"target"


def test_an_open_that_followed_a_symlink_cannot_take_the_targets_name(smb_server, smb):
    root = smb_server.root
    (root / "f").write_bytes(b"target")
    (root / "link").symlink_to("f")
    with refused("ACCESS_DENIED"):
        smb.create("link", s.OPEN, options=s.DELETE_ON_CLOSE)
    file = smb.create("link", s.OPEN)
    assert smb.read(file) == b"target"
    for request in (s.Op.set(file, s.DISPOSITION, b"\1"), s.Op.rename(file, "moved"),
                    s.Op.set(file, s.DISPOSITION_EX, s.pack("I", 0x13))):
        with refused("ACCESS_DENIED"):
            smb.run(request)
    smb.close(file)
    assert sorted(os.listdir(root)) == ["f", "link"]


def test_nothing_leads_out_of_the_share(smb_server, smb):
    outside = smb_server.home / "outside"
    outside.mkdir()
    (outside / "secret").write_bytes(b"secret")
    for name, text in {"up": "..", "abs": outside, "last": "../outside/secret", "loop": "loop",
                       "new": "../outside/new"}.items():
        (smb_server.root / name).symlink_to(text)
    inside = smb.create("f")
    for path in ("..\\outside\\secret", "f\\..\\..\\outside\\new", "../outside/secret",
                 "\uf029\uf029\\outside\\secret", "up\\outside\\secret", "abs\\secret", "abs\\new"):
        for request in (s.Op.create(path), s.Op.create(path + ":stream"),
                        s.Op.rename(inside, path, True)):
            assert smb.exchange(request).status != "ok", path
    # The link itself may open, but nothing of its target shows.
    for path in "last", "new", "loop", "abs", "last:stream":
        for request in (s.Op.read(s.JUST_OPENED), s.Op.write(s.JUST_OPENED, 0, b"x"),
                        s.Op.query_directory(s.JUST_OPENED)):
            for disposition in s.OPEN, s.OVERWRITE_IF:
                assert smb.statuses(*s.related(s.Op.create(path, disposition), request))[1] != "ok"
    assert smb.list()["last"].size != len(b"secret")
    assert os.listdir(outside) == ["secret"] and (outside / "secret").read_bytes() == b"secret"
    assert os.listxattr(outside / "secret") == []


@pytest.mark.parametrize("kind", [0, s.DIRECTORY])
def test_a_reparse_point_makes_a_symlink(smb_server, smb, kind):
    link = smb.create("link", s.NEW, options=kind | s.OPEN_REPARSE_POINT)
    smb.ioctl(link, s.SET_REPARSE_POINT, s.link_data("d\\tärget"))
    smb.close(link)
    assert os.readlink(smb_server.root / "link") == "d/tärget"
    link = smb.create("link", s.OPEN, options=s.OPEN_REPARSE_POINT)
    assert smb.ioctl(link, s.GET_REPARSE_POINT) == s.link_data("d\\tärget")


def test_a_file_with_data_does_not_become_a_symlink(smb):
    smb.put("f", b"data")
    with refused("ACCESS_DENIED"):
        smb.ioctl(smb.create("f"), s.SET_REPARSE_POINT, s.link_data("elsewhere"))
    assert smb.get("f") == b"data"


def test_eas_are_user_xattrs(smb_server, smb):
    path = smb_server.root / "f"
    file = smb.create("f", eas=s.ea_list(first=b"1"))
    smb.put("f:stream", b"not an EA")
    assert os.getxattr(path, "user.first") == b"1"
    os.setxattr(path, "user.local", b"\0\xff")
    smb.set(file, s.FULL_EA, s.ea_list(FIRST=b""))
    assert smb.query(file, s.FULL_EA) == s.ea_list(local=b"\0\xff")
    smbclient(smb_server, "setea f colour green")
    assert os.getxattr(path, "user.colour") == b"green"
    forged = s.ea_list(**{"tenure.stream.stream": b"\1\0forged"})
    assert smb.exchange(s.Op.set(file, s.FULL_EA, forged)).status != "ok"
    assert smb.get("f:stream") == b"not an EA"


def streams(client, path):
    file = client.create(path, s.OPEN)
    found = {s.text_in(entry, 4, 24): s.unpack("Q", entry, 8)[0]
             for entry in s.unchain(client.query(file, s.STREAMS))}
    client.close(file)
    return found


@pytest.mark.parametrize("size", [0, 26, 512, 513, (1 << 20) + 1])
def test_streams(smb_server, smb_connect, size):
    smb, data = smb_connect(smb_server), os.urandom(size)
    smb.put("f", b"base")
    smb.put("f:Extra", data)
    smbclient(smb_server, "rename f g")
    smb_server.stop()
    smb = smb_connect(smb_server.start())
    assert smb.get("G:extra:$DATA") == data
    assert streams(smb, "g") == {"::$DATA": 4, ":Extra:$DATA": size}
    assert list(smb.list()) == ["g"]
    for new_size in 5000, 3:
        stream = smb.create("g:Extra")
        smb.set(stream, s.END_OF_FILE, s.pack("Q", new_size))
        smb.close(stream)
        assert smb.get("g:Extra") == (data + bytes(new_size))[:new_size]
    smb.delete("g:Extra")
    assert streams(smb, "g") == {"::$DATA": 4} and (smb_server.root / "g").read_bytes() == b"base"


def test_a_large_stream_goes_with_its_file(smb_server, smb):
    smb.put("f:large", bytes(100_000))
    smb.delete("f")
    assert not [path for path in smb_server.root.rglob("*") if path.is_file()]


@pytest.mark.parametrize("kind", [0, s.DIRECTORY])
def test_attributes_and_creation_time_survive_a_restart(smb_server, smb_connect, kind):
    smb, born = smb_connect(smb_server), 125_000_000_001_234_567
    file = smb.create("f", options=kind)
    smb.set(file, s.BASIC, s.pack("Q24xI4x", born, HIDDEN | SYSTEM | ARCHIVE))
    smb_server.kill()
    smb = smb_connect(smb_server.start())
    for found in smb.create("f", s.OPEN), smb.list()["f"]:
        assert (found.born, found.attributes) == (born, HIDDEN | SYSTEM | ARCHIVE | kind << 4)
