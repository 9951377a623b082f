"""Who may come in over NFS, as whom each acts, and that no name leads out of a share."""

import contextlib
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

import nfs3
import nfs4
import nfs_rpc as r
from harness import need_root
from native import refused

ALICE, BOB, STAFF = 1001, 1002, 2000


@pytest.fixture
def server(nfs_server):
    return nfs_server


def is_let_in(server, **options):
    """Whether any share is open to the peer. NULL is answered either way."""
    with nfs3.Client(server, **options) as v3, nfs4.Client(server, start=False, **options) as v4:
        assert v3.null() == v3.call(r.MOUNT, 3, 0) == v4.call(r.NFS, 4, 0) == b""
        statuses = {v3.status(nfs3.Op.export()), v3.status(nfs3.Op.mnt("/share")),
                    v4.status(nfs4.Op.exchange_id("peer", b""), in_session=False)}
        assert statuses in ({"ok"}, {"AUTH_TOOWEAK"})
        assert v3.status(nfs3.Op.getattr(b"")) == (
            "BADHANDLE" if statuses == {"ok"} else "AUTH_TOOWEAK")
        return statuses == {"ok"}


def owner(path):
    return path.lstat().st_uid, path.lstat().st_gid


def changes(nfs, file):
    op, root = nfs.Op, nfs.root
    requests = [op.write(file, 0, b"x"), op.setattr(file, size=0), op.create(root, "new"),
                op.create(root, "f", size=0), op.mkdir(root, "new"), op.symlink(root, "new", "f"),
                op.mknod(root, "new", r.FIFO), op.link(file, root, "new"), op.remove(root, "f"),
                op.rename(root, "f", root, "new"), op.setattr(file, mode=0o666)]
    if nfs.version == 4:
        requests += [op.open(file, nfs4.WRITE), op.allocate(file, 0, 9), op.deallocate(file, 0, 1),
                     op.set_xattr(file, "a", b"")]
    return requests


def test_the_door_is_closed_until_it_is_asked_for(start_server):
    assert start_server().nfs_port is None


@pytest.mark.parametrize("settings, allowed", [
    ([], [1, 2, 5, 8]),
    (["nfs-clients=127.0.0.2, 127.0.0.4/30, ::1"], [2, 5]),
    (["nfs-clients=none"], []),
    (["write-list=someone"], []),
    (["read-list=*", "nfs-clients=127.0.0.8"], [8]),
], ids=["default", "listed", "none", "accounts", "accounts-and-listed"])
def test_which_addresses_are_let_in(start_nfs, settings, allowed):
    server = start_nfs(*settings)
    assert [host for host in (1, 2, 5, 8) if is_let_in(server, source=f"127.0.0.{host}")] == allowed


def test_each_share_has_its_own_addresses(start_nfs, nfs_connect, nfs_version, tmp_path):
    config = tmp_path / "tenured.conf"
    config.write_text("[share private]\npath = .\nnfs-clients = 127.0.0.2\n")
    server = start_nfs(arguments=["--config", config])
    insider = nfs_connect(server, nfs_version, source="127.0.0.2")
    outsider = nfs_connect(server, nfs_version, source="127.0.0.3")
    op, private = outsider.Op, insider.share_root("private")
    secret, mine = insider.lookup(private, "tenured.conf"), outsider.put("f")
    assert insider.read(secret).data == config.read_bytes()
    with refused("ACCESS", "NOENT"):
        outsider.share_root("private")
    for request in (op.getattr(private), op.readdir(private), op.read(secret),
                    op.mkdir(private, "d")):
        assert outsider.status(request) == "ACCESS"
    for request in (op.link(secret, outsider.root, "stolen"), op.link(mine, private, "planted"),
                    op.rename(private, "tenured.conf", outsider.root, "stolen")):
        assert outsider.status(request) in ("ACCESS", "XDEV")
    if nfs_version == 4:
        assert outsider.names(outsider.lookupp(outsider.root)) == ["share"]
        assert outsider.status(op.copy(secret, 0, 0, mine, 0)) == "ACCESS"


def test_privileged_ports(start_nfs):
    server = start_nfs("nfs-privileged-ports=yes")
    with nfs3.Client(server) as client, refused("AUTH_TOOWEAK", "ACCESS"):
        client.mnt("/share")
    need_root("use a privileged port")
    for port in range(1023, 700, -1):
        with contextlib.suppress(OSError), nfs3.Client(server, source_port=port) as client:
            file = client.put("f")
            assert client.read(file).data == b"text"
            break
    with nfs3.Client(server) as client, refused("AUTH_TOOWEAK", "ACCESS"):
        client.read(file)


def test_read_only(start_nfs, nfs_connect, nfs_version):
    server = start_nfs("read-only=yes")
    nfs = nfs_connect(server, nfs_version)
    file = nfs.put("f")
    for request in changes(nfs, file):
        assert nfs.status(request) == "ROFS", request
    assert nfs.access(file, 0x1F) & ~r.MAY_LOOK_UP == r.MAY_READ
    assert nfs.read(file).data == b"text" and os.listdir(server.root) == ["f"]


def test_root_is_squashed_by_default(start_server, nfs_connect, nfs_version):
    need_root("act as other users")
    server = start_server("--nfs-port", "0")
    nfs = nfs_connect(server, nfs_version, r.user(0, 0, [0]))
    file = nfs.put("f", mode=0o660)
    for request in nfs.Op.read(file), *changes(nfs, file):
        assert nfs.status(request) in ("ACCESS", "PERM"), request
    assert nfs.access(file) == 0
    server.root.chmod(0o777)
    for name, credential, expected in [("root", r.user(0), (r.NOBODY, r.NOBODY)),
                                       ("anonymous", r.ANONYMOUS, (r.NOBODY, r.NOBODY)),
                                       ("alice", r.user(ALICE, STAFF), (ALICE, STAFF)),
                                       ("wheel", r.user(ALICE, 0, [0]), (ALICE, r.NOBODY))]:
        nfs.credential = credential
        nfs.create(nfs.root, name)
        assert owner(server.root / name) == expected
        assert nfs.status(nfs.Op.read(file)) == "ACCESS"
    nfs.credential = r.user(0)


@pytest.mark.parametrize("settings, uid", [([], r.NOBODY), (["run-as=daemon"], 1)])
def test_all_squash(start_nfs, nfs_connect, settings, uid):
    need_root("act as other users")
    server = start_nfs("all-squash=yes", *settings)
    server.root.chmod(0o777)
    for version in 3, 4:
        nfs = nfs_connect(server, version, r.user(ALICE, STAFF, [BOB]))
        nfs.mkdir(nfs.root, f"v{version}")
        assert owner(server.root / f"v{version}") == (uid, uid)
        file = nfs.put("f", mode=0o660)
        os.chown(server.root / "f", ALICE, BOB)
        assert nfs.status(nfs.Op.read(file)) == "ACCESS"


def test_each_call_is_checked_for_its_caller(server, nfs, nfs_connect):
    need_root("act as other users")
    op, file = nfs.Op, nfs.put("f", mode=0o640)
    nfs.setattr(file, uid=ALICE, gid=STAFF)
    closed = nfs.mkdir(nfs.root, "closed", 0o700)
    alice, member, bob = (nfs_connect(server, nfs.version, credential) for credential in (
        r.user(ALICE, groups=[STAFF, 7]), r.user(BOB, groups=[*range(20, 35), STAFF]), r.user(BOB)))
    # The server now has a descriptor that could do anything.
    alice.write(alice.open(file) if nfs.version == 4 else file, 0, b"n")
    assert member.read(file).data == b"next" and member.access(file) == r.MAY_READ
    assert bob.getattr(file).size == 4 and bob.access(file) == 0
    for request in (op.read(file), op.lookup(closed, "x"), op.readdir(closed)):
        assert bob.status(request) == "ACCESS", request
    for request in changes(member, file):
        assert member.status(request) in ("ACCESS", "PERM"), request
    for client, attr in ((member, {"mode": 0o666}), (member, {"time_modify": 5}),
                         (alice, {"uid": BOB}), (alice, {"gid": BOB})):
        assert client.status(op.setattr(file, **attr)) in ("PERM", "ACCESS"), attr
    alice.setattr(file, gid=7)
    assert owner(server.root / "f") == (ALICE, 7) and member.status(op.read(file)) == "ACCESS"

    server.root.chmod(0o1777)
    assert bob.status(op.remove(bob.root, "f")) in ("PERM", "ACCESS")
    for name, made in [("file", op.create(bob.root, "file")), ("d", op.mkdir(bob.root, "d")),
                       ("link", op.symlink(bob.root, "link", "f"))]:
        bob.run(made)
        assert owner(server.root / name) == (BOB, BOB)
    assert bob.status(op.create(bob.root, "gift", uid=0, mode=0o4755)) in ("ok", "PERM")
    assert not (server.root / "gift").exists() or owner(server.root / "gift")[0] == BOB


def test_a_write_clears_the_set_user_id_bit(server, nfs, nfs_connect):
    need_root("act as other users")
    file = nfs.put("f", mode=0o4777)
    nfs.write(file, 0, b"root's")
    nfs_connect(server, nfs.version, r.user(BOB)).write(file, 0, b"bob's")
    assert (server.root / "f").stat().st_mode & 0o7777 == 0o777


def test_a_delegation_gives_another_user_no_access(server, v4):
    need_root("act as other users")
    delegation = v4.delegated("f")
    v4.setattr(delegation, mode=0o600)
    v4.credential = r.user(BOB)
    statuses = [v4.status(request) for request in (
        nfs4.Op.open(delegation, under=delegation), nfs4.Op.open(delegation, nfs4.READ))]
    v4.credential = r.MYSELF
    assert statuses == ["ACCESS"] * 2


@pytest.mark.threaded
def test_callers_at_the_same_time_keep_their_own_ids(start_nfs, nfs_connect):
    need_root("act as other users")
    server = start_nfs("nfs-sync=no")
    server.root.chmod(0o777)

    def work(uid, nfs):
        for number in range(30):
            nfs.create(nfs.root, f"{uid}-{number}")
            assert owner(server.root / f"{uid}-{number}") == (uid, uid + 1)
            assert nfs.status(nfs.Op.read(secret)) == ("ok" if uid == ALICE else "ACCESS")

    secret = nfs_connect(server, 3).put("secret", mode=0o640)
    os.chown(server.root / "secret", 0, ALICE + 2)
    uids = range(ALICE, ALICE + 20, 5)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, uids, [nfs_connect(server, 3 + uid % 2, r.user(uid, uid + 1, [uid + 2]))
                                   for uid in uids]))


def test_running_without_root(start_nfs, nfs_connect, nfs_version):
    need_root("start the server as another user")
    server = start_nfs(owner=r.NOBODY)
    nfs = nfs_connect(server, nfs_version)
    assert nfs.status(nfs.Op.read(nfs.put("private", mode=0o600))) == "ACCESS"
    folder = nfs_connect(server, nfs_version, r.user(ALICE)).mkdir(nfs.root, "d")
    file = nfs.create(folder, "f")
    nfs.write(file, 0, b"text")
    assert owner(server.root / "d") == owner(server.root / "d" / "f") == (r.NOBODY, r.NOBODY)
    server.kill()
    (server.root / "d").rename(server.root / "moved")
    server.restart()
    nfs.come_back()
    assert nfs.read(file.handle).data == b"text"


def test_no_name_leads_out(server, nfs):
    outside, op, root = server.home / "outside", nfs.Op, nfs.root
    outside.mkdir()
    (outside / "secret").write_bytes(b"secret")
    before = (outside / "secret").stat()
    file, up = nfs.put("f"), nfs.symlink(root, "up", "../outside")
    last = nfs.symlink(root, "last", outside / "secret")
    nfs.mkdir(root, "d")
    places = [(up, "secret"), (up, "new")] + [(root, name) for name in (
        "../outside/secret", "up/secret", str(outside / "secret"), "d/new", "f\0", "")]
    for place in *places, (root, ".."), (root, "."):
        for request in (op.create(*place, size=0), op.mkdir(*place), op.symlink(*place, "x"),
                        op.remove(*place), op.rmdir(*place), op.link(file, *place),
                        op.rename(*place, root, "stolen"), op.rename(root, "f", *place)):
            assert nfs.status(request) != "ok", request
    for request in (*(op.lookup(*place) for place in places), op.readdir(up), op.read(last),
                    op.write(last, 0, b"x"), op.setattr(last, size=0),
                    op.create(root, "last", size=0)):
        assert nfs.status(request) != "ok", request
    for attr in {"mode": 0o777}, {"time_modify": 5}:
        nfs.status(op.setattr(last, **attr))
    if nfs.version == 3:
        for path in "/share/..", "/share/../outside", "/share/up", "/share/up/.", str(outside):
            reply = nfs.reply(nfs.send(op.mnt(path)))
            assert reply.status != "ok" or reply.result.handle == root, path
    assert (outside / "secret").stat() == before and os.listdir(outside) == ["secret"]
    assert nfs.names(root) == ["d", "f", "last", "up"] and not os.listdir(server.root / "d")


def test_the_reserved_folder_and_the_state_are_out_of_reach(server, nfs):
    (server.root / ".tenure").mkdir()
    server.restart(f"home={server.home}")
    nfs.come_back()
    op, root, home = nfs.Op, nfs.root, nfs.share_root("home")
    assert nfs.names(root) == nfs.names(root, plus=True) == []
    for request in (op.lookup(root, ".tenure"), op.rmdir(root, ".tenure"),
                    op.mkdir(root, ".TENURE"), op.rename(home, "state", home, "moved")):
        assert nfs.status(request) in ("ACCESS", "NOENT"), request
    with refused("ACCESS", "NOENT"):
        nfs.lookup(nfs.lookup(home, "state"), "handles.db")
    for entry in nfs.readdir(home, plus=True).entries:
        if entry.name == "state" and entry.handle:
            for request in op.readdir(entry), op.lookup(entry, "handles.db"):
                assert nfs.status(request) in ("ACCESS", "STALE")
