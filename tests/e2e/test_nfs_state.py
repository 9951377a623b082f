"""NFS version 4's clients, sessions, opens, locks and leases."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import native as n
import nfs4 as v
import nfs_rpc as r
from harness import wait_until
from locking import locks
from native import refused
from nfs4 import Op


@pytest.fixture
def server(nfs_server):
    return nfs_server


def alone(client, *requests):
    return client.status(*requests, in_session=False)


def test_making_a_client_and_a_session(server, nfs_connect):
    client = nfs_connect(server, 4, start=False)
    assert alone(client, Op.exchange_id("a", b"1", v.UPDATE)) == "NOENT"
    assert alone(client, Op.exchange_id("a", b"1", v.CONFIRMED)) == "INVAL"
    replaced, identity = client.alone(Op.exchange_id("a", b"0")), client.alone(
        Op.exchange_id("a", b"1"))
    assert not identity.flags & v.CONFIRMED
    assert alone(client, Op.create_session(replaced.id, replaced.sequence)) == "STALE_CLIENTID"
    assert alone(client, Op.create_session(identity.id, identity.sequence + 1)) == "SEQ_MISORDERED"

    greedy = v.Channel(0, *[2**32 - 1] * 5)
    request = Op.create_session(identity.id, identity.sequence, fore=greedy)
    session = client.alone(request)
    assert client.alone(request) == session
    assert (session.sequence, session.flags) == (identity.sequence, v.BACK_CHANNEL)
    assert (session.fore.slots, session.fore.operations) == (64, 64)
    assert r.MAX_DATA < session.fore.request < 2 * r.MAX_DATA
    assert r.MAX_DATA < session.fore.reply < 2 * r.MAX_DATA
    for flags in 0, v.UPDATE:
        again = client.alone(Op.exchange_id("a", b"1", flags))
        assert again.id == identity.id and again.flags & v.CONFIRMED
    assert alone(client, Op.exchange_id("a", b"2", v.UPDATE)) == "NOT_SAME"
    assert [row["door"] for row in server.admin("clients")] == ["nfs4"]

    assert alone(client, Op.destroy_clientid(identity.id)) == "CLIENTID_BUSY"
    client.alone(Op.destroy_session(session.id))
    assert alone(client, Op.sequence(session.id, 1)) == "BADSESSION"
    client.alone(Op.destroy_clientid(identity.id))
    assert alone(client, Op.destroy_clientid(identity.id)) == "STALE_CLIENTID"
    wait_until(lambda: not server.admin("clients"))


def test_another_user_cannot_take_over_a_clients_name(server, v4, nfs_connect):
    file = v4.open(v4.put("f"))
    stranger = nfs_connect(server, 4, r.user(4242), start=False)
    assert alone(stranger, Op.exchange_id(v4.owner, b"other")) == "CLID_INUSE"
    assert v4.read(file).data == b"text"


def test_a_client_that_reboots_loses_its_state_once_it_is_confirmed(v4, rival):
    file = v4.open(v4.put("f"), deny=v.BOTH)
    v4.lock(file)
    old = v4.identity, v4.session
    v4.alone(Op.exchange_id(v4.owner, b"rebooted"))
    assert rival.status(Op.open(file.handle)) == "SHARE_DENIED"
    v4.reboot()
    assert v4.identity.id != old[0].id and alone(v4, Op.sequence(old[1].id, 99)) == "BADSESSION"
    assert v4.status(Op.read(file)) == "BAD_STATEID"
    rival.lock(rival.open(file.handle))


def test_opens_wait_for_reclaim_complete(v4):
    file = v4.put("f")
    v4.verifier = b"rebooted"
    v4.come_back(reclaims=True)
    assert v4.status(Op.open(file)) == "GRACE"
    v4.reclaim_complete()
    assert v4.status(Op.reclaim_complete()) == "COMPLETE_ALREADY"
    assert v4.status(Op.reclaim(file)) == "NO_GRACE"
    v4.open(file)


def test_the_rules_of_sequence(v4):
    session = v4.session.id
    for status, requests in [
        ("OP_NOT_IN_SESSION", [Op.putrootfh()]),
        ("NOT_ONLY_OP", [Op.exchange_id("a", b""), Op.putrootfh()]),
        ("BADSESSION", [Op.sequence(bytes(16), 1)]),
        ("BADSLOT", [Op.sequence(session, 1, v4.session.fore.slots)]),
        ("SEQ_MISORDERED", [Op.sequence(session, 2, 5)]),
        ("ok", [Op.sequence(session, 1, 5)]),
        ("SEQUENCE_POS", [Op.sequence(session, 2, 5), Op.sequence(session, 1, 6)]),
        ("SEQ_MISORDERED", [Op.sequence(session, 1, 5)]),
        ("ok", [Op.sequence(session, 1, 6)]),
    ]:
        assert alone(v4, *requests) == status, requests
    assert v4.alone(Op.sequence(session, 3, 5))[:3] == (session, 3, 5)


def test_a_resent_request_runs_once(server, v4):
    root = v4.root
    for request in (Op.mkdir(root, "d"), Op.rename(root, "d", root, "e"), Op.remove(root, "e"),
                    Op.create(root, "f", r.GUARDED), Op.remove(root, "missing")):
        sent = v4.send(request, cache=True)
        first = v4.reply(sent)
        assert v4.reply(v4.resend(sent)).body == first.body
        v4.reconnect()
        assert v4.reply(v4.resend(sent)).body == first.body
    (server.root / "missing").touch()
    assert v4.reply(v4.resend(sent)).status == "NOENT"

    sent = v4.send(Op.remove(root, "missing"))
    v4.result(sent)
    (server.root / "missing").touch()
    assert v4.reply(v4.resend(sent)).status in ("ok", "RETRY_UNCACHED_REP")
    assert v4.names(root) == ["f", "missing"]


@pytest.mark.threaded
def test_a_request_resent_while_it_waits_runs_once(server, v4, client):
    client.open("f", rights=n.BATCH)
    sent = v4.send(Op.remove(v4.root, "f"), cache=True)
    notice = client.notice()
    v4.reconnect()
    assert v4.reply(v4.resend(sent)).status == "DELAY"
    assert v4.run(Op.getattr(v4.root), slot=1).type == r.DIRECTORY
    client.ack(notice)

    def final_reply():
        """A DELAY with no results is SEQUENCE's: the first is still under way."""
        reply = v4.reply(v4.resend(sent))
        return (reply.results or reply.status != "DELAY") and reply

    reply = wait_until(final_reply)
    assert (reply.status, (server.root / "f").exists()) in (("ok", False), ("DELAY", True))


def test_a_sessions_limits_are_kept(server, nfs_connect):
    client = nfs_connect(server, 4, fore=v.Channel(0, 2048, 2048, 1024, 8, 2))
    assert client.session.fore == client.fore
    file = client.put("f", bytes(9999))
    assert client.status(*[Op.putrootfh()] * 7) == "ok"
    assert client.status(*[Op.putrootfh()] * 8) == "TOO_MANY_OPS"
    assert client.status(Op.write(file, 0, b"x" * 2048)) == "REQ_TOO_BIG"
    for status, room, cache in ("REP_TOO_BIG", 2048, False), ("REP_TOO_BIG_TO_CACHE", 1024, True):
        reply = client.reply(client.send(Op.read(file, 0, room), cache=cache))
        assert reply.status in (status, "ok") and len(reply.body) <= room  # a read may be short
        assert client.status(Op.putfh(file), *[Op.read(None, 0, 600)] * 6, cache=cache) in (
            status, "REP_TOO_BIG")
    assert client.read(file, 0, 9).data == bytes(9)


@pytest.mark.threaded
def test_all_slots_work_at_once(server, nfs_connect):
    client = nfs_connect(server, 4, fore=v.Channel(slots=64))
    file = client.create(client.root, "f")
    for _ in range(5):
        sent = [client.send(Op.write(file, slot, bytes([slot])), Op.read(file, slot, 1))
                for slot in range(64)]
        assert b"".join(client.result(each).data for each in sent) == bytes(range(64))


def test_state_belongs_to_the_client_and_not_to_a_session(v4):
    locked, first = v4.lock(v4.open(v4.put("f"))), v4.session
    v4.new_session()
    v4.alone(Op.destroy_session(first.id))
    v4.reconnect()
    assert v4.test_stateid(locked) == ["ok"] and v4.read(locked).data == b"text"


def test_stateids(server, v4, rival):
    first = v4.open(v4.put("f"), v.READ)
    file, other = v4.open(first.handle, v.WRITE), v4.put("other")
    assert (first.stateid.sequence, file.stateid) == (1, (2, first.stateid.other))
    state = file.stateid
    cases = [("ok", state), ("ok", state._replace(sequence=0)), ("OLD_STATEID", first.stateid),
             ("BAD_STATEID", state._replace(sequence=3)),
             ("BAD_STATEID", state._replace(other=b"made up here"))]
    for status, stateid in cases:
        assert v4.status(Op.write(file, 0, b"t", stateid=stateid)) == status, stateid
    assert v4.test_stateid(*(stateid for _, stateid in cases)) == [status for status, _ in cases]
    for stateid in v.NO_STATE, v.READ_BYPASS:
        assert v4.read(file, stateid=stateid).data == b"text"
    assert v4.status(Op.read(other, stateid=state)) == rival.status(Op.read(file)) == "BAD_STATEID"
    assert rival.status(Op.close(file)) == v4.status(Op.close(file.handle)) == "BAD_STATEID"
    assert v4.status(Op.free_stateid(file)) == "LOCKS_HELD"
    assert v4.open(file.handle, owner="second").stateid.other != state.other
    v4.close(file)
    assert v4.status(Op.read(file)) == v4.status(Op.close(file)) == "BAD_STATEID"
    assert [(row["path"], row["access"]) for row in server.admin("opens")] == [("f", "rw")]


def test_the_current_stateid(server, v4):
    opening = Op.create(v4.root, "f")
    v4.run(opening, Op.write(None, 0, b"one trip", stateid=v.CURRENT_STATE),
           Op.close(None, v.CURRENT_STATE))
    assert (server.root / "f").read_bytes() == b"one trip" and not server.admin("opens")
    assert v4.status(opening, Op.read(v4.find("f"), stateid=v.CURRENT_STATE)) == "BAD_STATEID"


def test_upgrade_and_downgrade(v4, rival):
    file = v4.open(v4.put("f"), v.READ)
    for request in Op.write(file, 0, b"x"), Op.setattr(file, size=0), Op.lock(file):
        assert v4.status(request) == "OPENMODE"
    assert v4.status(Op.downgrade(file, v.BOTH)) == v4.status(Op.open(file, v.NONE)) == "INVAL"
    file = v4.open(file, v.WRITE, v.WRITE)
    v4.write(file, 0, b"n")
    assert v4.read(file).data == b"next"
    assert rival.status(Op.open(file, v.WRITE)) == "SHARE_DENIED"
    assert rival.status(Op.open(file, v.READ, v.WRITE)) == "SHARE_DENIED"
    file = v4.downgrade(file, v.READ)
    assert file.stateid.sequence == 3 and v4.status(Op.write(file, 0, b"x")) == "OPENMODE"
    rival.open(file, v.BOTH, v.WRITE)
    assert v4.status(Op.open(file, v.WRITE)) == "SHARE_DENIED"
    assert v4.read(file).data == b"next"


def test_deny_modes(v4, rival):
    file = v4.put("f")
    modes = [(access, deny) for access in (v.READ, v.WRITE, v.BOTH) for deny in range(4)]
    for access, deny in modes:
        held = v4.open(file, access, deny)
        for client in rival, v4:
            for wanted, denied in modes:
                status = client.status(Op.open(file, wanted, denied, owner="second"),
                                       Op.close(None, v.CURRENT_STATE))
                assert status == ("SHARE_DENIED" if wanted & deny or denied & access else "ok")
        assert rival.status(Op.read(file)) == ("LOCKED" if deny & v.READ else "ok")
        assert rival.status(Op.write(file, 0, b"t")) == ("LOCKED" if deny & v.WRITE else "ok")
        v4.close(held)
    v4.open(file, v.READ, v.WRITE)
    assert rival.status(Op.create(rival.root, "f", size=0)) == "SHARE_DENIED"
    assert rival.status(Op.setattr(file, size=0)) == "LOCKED" and rival.read(file).data == b"text"


def test_locks(server, v4, rival):
    mine = v4.open(v4.put("f"))
    theirs = rival.open(mine)
    locked = v4.lock(mine, 10, 10)
    assert locked.stateid.sequence == 1
    for client, request in ((rival, Op.lock(theirs, 19, 5, v.READ)), (rival, Op.test_lock(theirs)),
                            (v4, Op.lock(mine, 0, 11, owner="second"))):
        reply = client.reply(client.send(request))
        assert reply.status == "DENIED" and reply.detail[:3] == (10, 10, v.WRITE)
    v4.test_lock(mine, owner="locker")
    rival.write(theirs, 10, b"advisory")

    # An owner's ranges split and change kind.
    locked = v4.lock(v4.unlock(locked, 12, 2), 18, v.TO_THE_END, v.READ)
    assert locked.stateid.sequence == 3
    assert sorted((row["range"], row["kind"], row["rules"]) for row in locks(server)) == [
        ("10+2", "exclusive", "posix"), ("14+4", "exclusive", "posix"), ("18+", "shared", "posix")]
    shared = rival.lock(rival.lock(theirs, 12, 2), 2**40, 1, v.READ)
    reply = rival.reply(rival.send(Op.lock(shared, 2**40, 1)))
    assert reply.status == "DENIED" and reply.detail[:3] == (18, v.TO_THE_END, v.READ)
    for offset, length in (0, 0), (2, v.TO_THE_END - 1):
        assert v4.status(Op.lock(locked, offset, length)) == "INVAL"
    assert v4.status(Op.test_lock(v4.root)) == "ISDIR"

    assert v4.status(Op.free_stateid(locked)) == "LOCKS_HELD"
    locked = v4.unlock(locked)
    v4.free_stateid(locked)
    assert v4.test_stateid(locked, mine) == ["BAD_STATEID", "ok"]
    rival.lock(shared)


def test_a_close_leaves_no_lock_behind(v4, rival):
    file = v4.open(v4.put("f"))
    locked = v4.lock(file)
    status = v4.status(Op.close(file))
    if status == "LOCKS_HELD":  # the server may refuse, or release them
        v4.unlock(locked)
        status = v4.status(Op.close(file))
    assert status == "ok" and v4.test_stateid(locked) == ["BAD_STATEID"]
    rival.test_lock(file)


@pytest.mark.threaded
def test_a_counter_under_a_lock_loses_nothing(server, v4, nfs_connect):
    handle = v4.put("f", b"0000")

    def count(client):
        file = client.open(handle)
        holder = client.unlock(client.lock(file, 9, 1, v.READ))
        for _ in range(25):
            while (reply := client.reply(client.send(Op.lock(holder, 0, 4)))).status != "ok":
                assert reply.status == "DENIED"
            client.write(file, 0, b"%04d" % (int(client.read(file).data) + 1))
            holder = client.unlock(reply.results[-1])

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(count, [nfs_connect(server, 4) for _ in range(4)]))
    assert v4.read(handle).data == b"0100"


@pytest.mark.threaded
def test_a_silent_client_loses_all_and_one_that_renews_nothing(start_nfs, nfs_connect):
    server = start_nfs("nfs-lease=1s")
    steady, silent = nfs_connect(server, 4), nfs_connect(server, 4)
    handle = steady.put("f")
    kept = steady.lock(steady.open(handle, v.READ), 0, 1, v.READ)
    file = silent.open(handle, deny=v.WRITE)
    last_heard = time.monotonic()
    silent.lock(file, 1, 1)
    silent.hang_up()
    wait_until(lambda: steady.status(Op.test_lock(handle, 1, 1)) == "ok")
    assert time.monotonic() - last_heard >= 1
    wait_until(lambda: steady.status(Op.open(handle, owner="second")) == "ok")
    assert steady.test_stateid(kept) == ["ok"] and len(locks(server)) == 1
    silent.reconnect()
    assert silent.status() == "BADSESSION"
    with refused("STALE_CLIENTID"):
        silent.new_session()
    silent.come_back()
    assert silent.status(Op.read(file)) == "BAD_STATEID"


def test_the_administrator_closes_an_open_and_kicks_a_client(server, v4, rival):
    closed, kept = v4.open(v4.put("f"), deny=v.BOTH), v4.open(v4.put("g"), deny=v.BOTH)
    [row] = [row for row in server.admin("opens") if row["path"] == "f"]
    server.admin("close", id=row["id"])
    assert v4.status(Op.read(closed)) in ("ADMIN_REVOKED", "BAD_STATEID")
    assert rival.read(rival.open(closed)).data == v4.read(kept).data
    server.admin("kick", id=row["client"])
    wait_until(lambda: rival.status(Op.open(kept)) == "ok")
