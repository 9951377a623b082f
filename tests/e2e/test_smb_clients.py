"""smbclient and rclone at the SMB door: copying, logging in, and required protection."""

import hashlib
import os
import shutil

import pytest

import smb2
from harness import SOURCE
from native import refused
from smb_tools import rclone, smbclient

DIALECTS = ("SMB2_02", "SMB2_10", "SMB3_00", "SMB3_02", "SMB3_11")
SUITES = [
    *((dialect, protection, None) for dialect in DIALECTS for protection in ("off", "sign")),
    *((dialect, "encrypt", None) for dialect in ("SMB3_00", "SMB3_02")),
    *(("SMB3_11", "sign", name) for name in ("HMAC-SHA256", "AES-128-CMAC", "AES-128-GMAC")),
    *(("SMB3_11", "encrypt", f"AES-{bits}-{mode}") for bits in (128, 256)
      for mode in ("CCM", "GCM")),
]
REQUIREMENTS = ("smb-require-signing", "require-signing", "smb-require-encryption",
                "require-encryption")


def make_tree(top, folders, largest):
    """Some of the project's sources, and what sources lack."""
    for folder in folders:
        for path in (SOURCE / folder).rglob("*.[ch]"):
            copy = top / path.relative_to(SOURCE)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(path, copy)
    (top / "empty folder").mkdir()
    for name, size in ("empty", 0), (".dot", 1), ("Grüße 😀", 65537), ("large", largest):
        (top / name).write_bytes(os.urandom(size))
    return top


@pytest.fixture(scope="module")
def small_tree(tmp_path_factory):
    return make_tree(tmp_path_factory.mktemp("small"), ["oplock"], (1 << 20) + 1)


@pytest.fixture(scope="module")
def big_tree(tmp_path_factory):
    folders = ["client", "oplock", "proto", "server", "tests", "util", "vfs"]
    return make_tree(tmp_path_factory.mktemp("big"), folders, (40 << 20) + 1)


def contents(top):
    return {path.relative_to(top): path.is_file() and hashlib.sha256(path.read_bytes()).digest()
            for path in top.rglob("*")}


def speaking(dialect, protection="off", algorithm=None):
    options = [f"--option=client {end} protocol={dialect}" for end in ("min", "max")]
    if algorithm:
        kind = "signing" if protection == "sign" else "encryption"
        options.append(f"--option=client smb3 {kind} algorithms={algorithm}")
    return [*options, f"--client-protection={protection}"]


def copy_with_smbclient(server, tree, back, *options):
    smbclient(server, f"prompt; recurse; lcd {tree}; mkdir t; cd t; mput *; lcd {back}; mget *",
              *options)
    assert contents(server.root / "t") == contents(back) == contents(tree)
    smbclient(server, "deltree t", *options)
    assert os.listdir(server.root) == []


def copy_with_rclone(server, tree, back):
    for source, target in (tree, ":smb:share/t"), (":smb:share/t", back):
        rclone(server, "copy", "--create-empty-src-dirs", source, target)
    assert contents(server.root / "t") == contents(back) == contents(tree)
    assert (back / "large").stat().st_mtime_ns // 100 == (tree / "large").stat().st_mtime_ns // 100
    rclone(server, "purge", ":smb:share/t")
    assert os.listdir(server.root) == []


@pytest.mark.parametrize("dialect, protection, algorithm", SUITES)
def test_smbclient_copies_a_tree(smb_server, small_tree, tmp_path, dialect, protection, algorithm):
    copy_with_smbclient(smb_server, small_tree, tmp_path, *speaking(dialect, protection, algorithm))


def test_smbclient_may_begin_with_smb1_but_not_stay_there(smb_server):
    smbclient(smb_server, "ls", "--option=client min protocol=NT1")
    smbclient(smb_server, "ls", "--option=client min protocol=NT1", "--max-protocol=SMB2_02")
    smbclient(smb_server, "ls", *speaking("NT1"), refusal="CONNECTION_DISCONNECTED")


# rclone cannot be told a dialect or a protection: it does what the server requires.
@pytest.mark.parametrize("setting", [None, *REQUIREMENTS])
def test_rclone_copies_a_tree(start_server, small_tree, tmp_path, setting):
    server = start_server("--smb-port", "0", *(["--set", f"{setting}=yes"] if setting else []))
    copy_with_rclone(server, small_tree, tmp_path)


@pytest.mark.threaded
@pytest.mark.parametrize("copy", [copy_with_smbclient, copy_with_rclone])
def test_a_big_tree(smb_server, big_tree, tmp_path, copy):
    copy(smb_server, big_tree, tmp_path)


def shares(server, **options):
    lines = [line.split("|") for line in smbclient(server, None, **options).splitlines()]
    return {line[1] for line in lines if line[0] == "Disk"}


def test_shares_are_listed(start_server, tmp_path):
    names = {"Café", *(f"share number {number}" for number in range(150))}
    (tmp_path / "conf").write_text("".join(f"[share {name}]\npath = .\n" for name in names)
                                   + "[share private]\npath = .\nread-list = someone\n")
    server = start_server("--smb-port", "0", "--config", tmp_path / "conf", serve=False)
    server.admin("user", action="add", name="ann", password=server.password)
    assert shares(server, login=f"ann%{server.password}") == names
    names.add("private")  # the account of --user has every share
    assert shares(server) == names
    assert set(rclone(server, "lsf", ":smb:").splitlines()) == {name + "/" for name in names}
    smbclient(server, "ls", share="CAFÉ")
    smbclient(server, "ls", share="missing", refusal="BAD_NETWORK_NAME")


def test_only_the_right_password_lets_in(smb_server):
    for login in "tester%wrong", "tester%", "nobody%correct horse", "guest%", "%":
        smbclient(smb_server, "ls", login=login, refusal="LOGON_FAILURE")
    smbclient(smb_server, "ls", "--option=client ntlmv2 auth=no", refusal="LOGON_FAILURE")
    smbclient(smb_server, "ls", login="ANYWHERE\\Tester%correct horse")


def test_guests_come_in_only_where_they_are_asked_for(start_server, tmp_path):
    (tmp_path / "conf").write_text("[share open]\npath = .\nguest = yes\nwrite-list = *\n"
                                   "[share drop]\npath = .\nguest = yes\n")
    server = start_server("--smb-port", "0", "--config", tmp_path / "conf")
    for number, login in enumerate(["%", "stranger%anything"]):
        assert shares(server, login=login) == {"open", "drop"}
        smbclient(server, "ls", login=login, refusal="ACCESS_DENIED")
        smbclient(server, f"put {tmp_path}/conf f", login=login, share="open",
                  refusal="ACCESS_DENIED")
        smbclient(server, f"mkdir {number}", login=login, share="drop")
        assert (tmp_path / str(number)).is_dir()
    smbclient(server, "ls", login="tester%wrong", share="drop", refusal="LOGON_FAILURE")


def test_stored_accounts_and_their_lists(start_server, smb_connect):
    server = start_server("--smb-port", "0", "--set", "read-list=reader",
                          "--set", "write-list=Writer")
    for name in "reader", "writer", "unlisted":
        server.admin("user", action="add", name=name, password="pässword")
    server.stop()
    server.start()
    (server.root / "f").write_text("some text")
    assert "some text" in smbclient(server, "get f -", login="reader%pässword")
    smbclient(server, "mkdir d", login="writer%pässword")
    smbclient(server, "ls", login="unlisted%pässword", refusal="ACCESS_DENIED")

    reader, Op = smb_connect(server, "reader", "pässword"), smb2.Op
    file = reader.create("f", smb2.OPEN, 1 << 25)  # the most that is allowed
    for request in (Op.create("f"), Op.create("new", access=smb2.READING),
                    Op.create("f", smb2.OVERWRITE_IF, smb2.READING),
                    Op.create("f:stream", access=smb2.READING), Op.write(file, 0, b"x"),
                    Op.rename(file, "new"), Op.set(file, smb2.DISPOSITION, b"\1"),
                    Op.set(file, smb2.FULL_EA, smb2.ea_list(a=b"b"))):
        with refused("ACCESS_DENIED"):
            reader.run(request)
    assert sorted(os.listdir(server.root)) == ["d", "f"] and reader.read(file) == b"some text"

    server.admin("user", action="passwd", name="writer", password="changed")
    smbclient(server, "ls", login="writer%pässword", refusal="LOGON_FAILURE")
    smbclient(server, "ls", login="writer%changed")
    server.admin("user", action="remove", name="reader")
    reader.wait_for_end()
    smbclient(server, "ls", login="reader%pässword", refusal="LOGON_FAILURE")


@pytest.mark.parametrize("setting", REQUIREMENTS)
def test_required_protection(start_server, smb_connect, setting):
    server = start_server("--smb-port", "0", "--guest", "--set", f"{setting}=yes")
    encrypts = setting.endswith("encryption")
    client = smb_connect(server, protection="sealed")
    for client.protection in smb2.PROTECTIONS:
        reply = client.exchange(smb2.Op.create(client.protection))
        is_enough = client.protection in (["sealed"] if encrypts else ["signed", "sealed"])
        assert reply.status == ("ok" if is_enough else "ACCESS_DENIED")
        assert (server.root / client.protection).exists() == is_enough
        assert reply.protection == client.protection or not is_enough
    smbclient(server, "ls", login="%", refusal="ACCESS_DENIED")
    smbclient(server, "ls", "--max-protocol=SMB2_10", "--client-protection=sign",
              refusal="ACCESS_DENIED" if encrypts else None)
    # A client learns of each requirement but a share's for signing.
    if setting != "require-signing":
        smbclient(server, "ls", "--max-protocol=SMB3_00")
        smbclient(server, "ls")


@pytest.mark.parametrize("setting", ["require-signing", "require-encryption"])
def test_a_shares_requirement_leaves_other_shares_alone(start_server, smb_connect, tmp_path,
                                                        setting):
    (tmp_path / "conf").write_text(f"[share strict]\npath = .\n{setting} = yes\n")
    server = start_server("--smb-port", "0", "--config", tmp_path / "conf")
    client = smb_connect(server, protection="plain")
    client.put("f", b"x")
    client.attach("strict")
    with refused("ACCESS_DENIED"):
        client.create("f")
