"""NFS clients beside native and SMB ones: recalls, breaks, share modes and locks."""

import pytest

import native as n
import nfs3
import nfs4 as v
import smb2 as s
from harness import wait_until
from library import POSIX
from native import refused
from nfs4 import Op

pytestmark = pytest.mark.threaded


@pytest.fixture
def server(nfs_server):
    return nfs_server


@pytest.fixture
def smb(server, smb_connect):
    return smb_connect(server)


def test_an_smb_open_recalls_a_delegation(v4, smb):
    delegation = v4.delegated("f")
    opening = smb.park(s.Op.create("f", s.OPEN, s.READING))
    v4.await_recall(delegation)
    v4.write(delegation, 0, b"held by NFS")
    v4.delegreturn(delegation)
    assert smb.read(smb.result(opening)) == b"held by NFS"

    delegation = v4.delegated("g", v.READ)
    assert smb.get("g") == b"text" and v4.is_quiet()
    opening = smb.park(s.Op.create("g"))
    v4.give_back(delegation)
    smb.result(opening)


def test_a_native_open_recalls_a_delegation(v4, client):
    delegation = v4.delegated("f")
    opening = client.park(n.Op.open("f", n.READ), n.Op.read(n.JUST_OPENED))
    v4.await_recall(delegation)
    v4.write(delegation, 0, b"held by NFS")
    assert client.is_waiting(opening)
    v4.delegreturn(delegation)
    assert client.results(opening)[1] == b"held by NFS"

    delegation = v4.delegated("g", v.READ)
    assert client.open("g", n.READ, rights=n.BATCH).rights == n.LEVEL2 and v4.is_quiet()
    opening = client.park(n.Op.open("g"))
    v4.give_back(delegation)
    client.results(opening)


def test_a_native_change_of_names_recalls_a_delegation(v4, client):
    for name, step in [("a", n.Op.remove("a")), ("b", n.Op.rename("b", "moved")),
                       ("c", n.Op.link("c", "linked"))]:
        delegation = v4.delegated(name, v.READ)
        waiting = client.park(step)
        v4.give_back(delegation)
        client.results(waiting)
    assert v4.names(v4.root) == ["c", "linked", "moved"]


def test_a_native_stat_asks_the_holder_of_a_delegation(v4, client):
    delegation = v4.delegated("f")
    change = v4.getattr(delegation).change
    asking = client.park(n.Op.stat("f"))
    v4.report(change + 1, 99)
    assert client.results(asking)[0].size == 99 and v4.is_quiet()


def test_a_read_fetches_a_batch_holders_data_first(nfs, client, smb):
    handle = nfs.put("native", b"")
    held = client.open("native", rights=n.BATCH)
    reading = nfs.send(nfs.Op.read(handle))
    notice = client.notice()
    assert (notice.kind, notice.held, notice.to) == (n.BREAK, n.BATCH, n.LEVEL2)
    client.run(n.Op.write(held, 0, b"kept back", write_back=held.sequence), n.Op.ack(notice),
               slot=n.SLOTS)
    assert nfs.result(reading) == (b"kept back", True)

    handle = nfs.put("smb", b"")
    held = smb.create("smb", oplock=s.BATCH)
    assert held.oplock == s.BATCH
    reading = nfs.send(nfs.Op.read(handle))
    while not smb.breaks:
        smb.receive()
    smb.write(held, 0, b"cached by SMB")
    smb.ack_oplock(held)
    assert nfs.result(reading) == (b"cached by SMB", True)


def test_version_3_sees_the_size_of_what_an_smb_client_holds(v3, smb):
    handle = v3.put("f", b"")
    held = smb.create("f", oplock=s.BATCH)
    asking = v3.send(v3.Op.getattr(handle))
    while not smb.breaks:
        smb.receive()
    smb.write(held, 0, b"cached")
    smb.ack_oplock(held)
    assert v3.result(asking).size == 6


def test_what_libtenure_holds_back_is_seen(server, nfs, library):
    holder = library(server)
    holder.write(holder.open("f"), b"held in memory", 0)
    assert (server.root / "f").stat().st_size == 0
    file = nfs.find("f")
    assert nfs.getattr(file).size == 14 and nfs.read(file).data == b"held in memory"


def test_changes_break_other_doors_caches(nfs, client, smb):
    root, file = nfs.root, nfs.put("f")
    smb.create("f", s.OPEN, s.READING, lease=s.R)
    for target, request in (("f", nfs.Op.write(file, 0, b"n")), ("", nfs.Op.mkdir(root, "d")),
                            ("f", nfs.Op.setattr(file, mode=0o600))):
        assert client.acquire(target, n.LEVEL2).rights == n.LEVEL2
        sent = nfs.send(request)
        notice = client.notice()
        assert (notice.kind, notice.to) == (n.BREAK, n.NONE)
        client.ack(notice)
        nfs.result(sent)
    assert smb.lease_break().to == 0
    watching = smb.park(s.Op.notify(smb.create("d", s.OPEN, s.READING)))
    nfs.create(nfs.find("d"), "new")
    assert smb.result(watching) == [(s.ADDED, "new")]


def test_a_long_wait_is_put_off(server, v3, v4, client):
    file = v3.put("f")
    client.open("f", rights=n.BATCH)
    removing, reading = v3.send(nfs3.Op.remove(v3.root, "f")), v4.send(Op.read(file))
    notice = client.notice()
    assert v3.getattr(v3.root) and v3.is_waiting(removing)
    assert v4.reply(reading).status == "DELAY"
    client.renew()
    assert v3.reply(removing).status == "JUKEBOX"
    wait_until(lambda: server.admin("status")["waiting"] == 0)
    client.ack(notice, n.NONE)
    assert v4.read(file).data == b"text"
    v3.result(v3.resend(removing))
    assert not (server.root / "f").exists()


def test_deny_modes_bar_other_doors(v4, client, smb):
    file = v4.open(v4.put("f"), v.READ, v.WRITE)
    for step in n.Op.open("f"), n.Op.write("f", 0, b"x"), n.Op.open("f", n.READ, n.WRITE):
        with refused("sharing-violation"):
            client.run(step)
    for request in s.Op.create("f"), s.Op.create("f", s.OPEN, s.READING, share=2):
        assert smb.statuses(request) == ["SHARING_VIOLATION"]
    assert client.read("f") == smb.get("f") == b"text"
    v4.close(file)
    client.write("f", 0, b"x")
    smb.put("f", b"y")


@pytest.mark.parametrize("door", ["native", "smb"])
def test_other_doors_share_modes_bar_nfs(v3, v4, client, smb, door):
    def hold(share):
        if door == "native":
            return client, client.open("f", n.READ, share)
        return smb, smb.create("f", s.OPEN, s.READING, share)

    file, root = v3.put("f"), v3.root
    holder, held = hold(n.READ)
    for nfs, status in (v3, "ACCESS"), (v4, "LOCKED"):
        assert nfs.read(file).data == b"text"
        assert nfs.status(nfs.Op.write(file, 0, b"x")) == status
        assert nfs.status(nfs.Op.setattr(file, size=0)) == status
        for request in nfs.Op.remove(root, "f"), nfs.Op.rename(root, "f", root, "g"):
            assert nfs.status(request) in ("ACCESS", "FILE_OPEN")
    assert v3.status(nfs3.Op.create(root, "f", size=0)) == "ACCESS"
    for request in Op.open(file, v.WRITE), Op.open(file, v.READ, v.READ):
        assert v4.status(request) == "SHARE_DENIED"
    holder.close(held)
    holder, held = hold(0)
    assert (v3.status(nfs3.Op.read(file)), v4.status(Op.read(file))) == ("ACCESS", "LOCKED")
    assert v3.getattr(file).size == 4
    holder.close(held)
    assert v4.read(v4.open(file, deny=v.BOTH)).data == b"text"
    assert v3.status(nfs3.Op.read(file)) == "ACCESS"


def test_locks_exclude_native_ones_both_ways(v4, client):
    file, native = v4.open(v4.put("f")), client.open("f")
    locked = v4.lock(file, 0, 10)
    with refused("locked"):
        client.lock(native, n.SHARED, 9, 5)
    assert client.test_lock(native, n.SHARED, 9, 5)[1:4] == (n.EXCLUSIVE, 0, 10)
    client.lock(native, n.EXCLUSIVE, 10, 0)
    reply = v4.reply(v4.send(Op.lock(locked, 99, 1, v.READ)))
    assert reply.status == "DENIED" and reply.detail[:3] == (10, v.TO_THE_END, v.WRITE)
    waiting = client.park(n.Op.lock(native, n.EXCLUSIVE, 0, 1, wait_ms=n.FOREVER))
    locked = v4.unlock(locked)
    client.results(waiting)
    assert v4.status(Op.test_lock(file, 0, 1)) == "DENIED"
    client.close(native)
    v4.lock(locked)


def test_locks_exclude_smb_ones_both_ways(v4, smb):
    file, windows = v4.open(v4.put("f")), smb.create("f")
    locked = v4.lock(v4.lock(file, 0, 10), 20, 10, v.READ)
    for offset, kind in (9, s.SHARED), (20, s.EXCLUSIVE):
        with refused("LOCK_NOT_GRANTED"):
            smb.lock(windows, offset, 1, kind | s.AT_ONCE)
    smb.lock(windows, 20, 1, s.SHARED | s.AT_ONCE)
    smb.lock(windows, 10, 5)
    reply = v4.reply(v4.send(Op.lock(locked, 14, 2, v.READ)))
    assert reply.status == "DENIED" and reply.detail[:3] == (10, 5, v.WRITE)
    waiting = smb.park(s.Op.lock(windows, 0, 1, s.EXCLUSIVE))
    locked = v4.unlock(locked)
    smb.result(waiting)
    smb.close(windows)
    v4.lock(locked)


def test_a_lock_meets_those_that_libtenure_kept_to_itself(server, v4, library):
    holder = library(server)
    holder.lock(holder.open("f"), POSIX, 0, 10)
    assert v4.status(Op.test_lock(v4.find("f"), 5, 1)) == "DENIED"


def test_mandatory_locks_bar_reads_and_writes(v3, v4, smb):
    handle = v3.put("f", b"0123456789")
    windows = smb.create("f")
    smb.lock(windows, 2, 2)
    smb.lock(windows, 6, 2, s.SHARED | s.AT_ONCE)
    for nfs, file, status in (v3, handle, "ACCESS"), (v4, handle, "LOCKED"), (
            v4, v4.open(handle), "LOCKED"):
        for request in (nfs.Op.read(file, 3, 1), nfs.Op.write(file, 0, b"abc"),
                        nfs.Op.write(file, 7, b"x")):
            assert nfs.status(request) == status
        assert nfs.read(file, 4, 6).data == b"456789"
        nfs.write(file, 0, b"ab")
    smb.close(windows)
    assert v3.read(handle).data == b"ab23456789"
