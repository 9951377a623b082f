"""NFS version 4 through a restart of the server: identities, the grace period and reclaiming."""

import time

import pytest

import native as n
import nfs3
import nfs4 as v
from harness import wait_until
from nfs4 import Op

pytestmark = pytest.mark.threaded


@pytest.fixture
def server(nfs_server):
    return nfs_server


def awaited(server):
    return server.admin("status")["grace_awaits"]


def test_a_server_is_known_again_and_not_taken_for_another(server, v4, start_nfs, nfs_connect):
    first, neighbour = v4.identity, nfs_connect(start_nfs(), 4).identity
    assert first.owner[1] != neighbour.owner[1] and first.scope != neighbour.scope
    ids = {first.id}
    for _ in range(3):
        server.restart()
        v4.come_back()
        assert (v4.identity.owner[1], v4.identity.scope) == (first.owner[1], first.scope)
        ids.add(v4.identity.id)
    assert len(ids) == 4


def test_nothing_from_the_last_run_is_valid(server, v4):
    old = v4.open(v4.put("f"))
    identity, session = v4.identity, v4.session
    server.restart()
    v4.come_back()
    v4.open(old)
    assert v4.status(Op.sequence(session.id, 9), in_session=False) == "BADSESSION"
    assert v4.status(Op.create_session(identity.id, identity.sequence + 1),
                     in_session=False) == "STALE_CLIENTID"
    assert v4.status(Op.read(old)) == v4.status(Op.close(old)) == "BAD_STATEID"


def test_there_is_no_grace_period_if_nobody_had_state(server, v4, rival, v3):
    file = v3.put("f")
    v3.write(file, 0, b"n")
    v4.read(file)
    rival.close(rival.open(file))
    rival.alone(Op.destroy_session(rival.session.id))
    rival.alone(Op.destroy_clientid(rival.identity.id))
    wait_until(lambda: len(server.admin("clients")) == 2)
    server.restart()
    assert awaited(server) is None
    v4.come_back(reclaims=True)
    assert v4.status(Op.reclaim(file)) == "NO_GRACE"


@pytest.mark.parametrize("kill", [True, False])
def test_opens_and_locks_are_reclaimed(server, v4, rival, kill):
    file = v4.open(v4.put("f"), deny=v.WRITE)
    v4.lock(file, 5, 5)
    v4.write(file, 0, b"n")
    for _ in range(2):
        server.restart(kill=kill)
        rival.come_back()
        assert awaited(server) == 1
        v4.come_back(reclaims=True)
        file = v4.reclaim(file, deny=v.WRITE)
        locked = v4.lock(file, 5, 5, reclaim=True)
        with server.watch() as events:
            v4.reclaim_complete()
            events.expect("grace-over")
        assert rival.status(Op.open(file, v.WRITE)) == "SHARE_DENIED"
        assert rival.status(Op.test_lock(file, 9, 1)) == "DENIED"
        assert v4.read(locked).data == b"next"
    assert v4.status(Op.reclaim(file, owner="late")) == "NO_GRACE"
    assert v4.status(Op.lock(locked, 20, 1, reclaim=True)) == "NO_GRACE"


def test_delegations_are_reclaimed(server, v4, rival):
    held = [v4.delegated("read", v.READ), v4.delegated("written", v.WRITE)]
    server.restart()
    v4.come_back(reclaims=True)
    reclaimed = [v4.reclaim(old, v.BOTH if old.kind == v.WRITE else v.READ, delegation=old.kind)
                 for old in held]
    assert [file.delegation.kind for file in reclaimed] == [v.READ, v.WRITE]
    v4.reclaim_complete()
    rival.come_back()
    for file in reclaimed:
        writing = rival.send(Op.write(file.handle, 0, b"n"))
        v4.await_recall(file.delegation)
        if file.delegation.kind == v.WRITE:
            v4.write(file.delegation, 0, b"text held")
        v4.delegreturn(file.delegation)
        rival.result(writing)
    assert [rival.read(file.handle).data for file in held] == [b"next", b"next held"]


def test_an_open_comes_back_with_its_delegation_or_not_at_all(server, v4):
    kept, changed = v4.delegated("kept"), v4.delegated("changed")
    server.kill()
    killed_ns = time.time_ns()
    wait_until(lambda: (server.root / "changed").write_bytes(b"local")
               and (server.root / "changed").stat().st_ctime_ns > killed_ns)
    server.restart()
    v4.come_back(reclaims=True)
    kept = v4.reclaim(kept, v.READ, delegation=v.WRITE).delegation
    assert v4.status(Op.reclaim(changed, delegation=v.WRITE)) == "RECLAIM_BAD"
    v4.reclaim_complete()
    v4.write(kept, 0, b"n")
    assert kept.kind == v.WRITE and {row["path"] for row in server.admin("opens")} == {"kept"}


def test_what_the_administrator_has_closed_cannot_be_reclaimed(server, v4, rival):
    closed = v4.open(v4.put("f"))
    v4.lock(closed)
    [row] = server.admin("opens")
    v4.open(closed, v.READ, owner="second")
    server.admin("close", id=row["id"])
    taken = rival.open(closed)
    wait_until(lambda: rival.status(Op.lock(taken)) == "ok")
    server.restart()
    for client in v4, rival:
        client.come_back(reclaims=True)
    assert v4.status(Op.reclaim(closed)) == "NO_GRACE"
    rival.lock(rival.reclaim(taken), reclaim=True)


def test_the_grace_period_holds_every_door_until_all_are_back(server, v4, rival, v3, connect,
                                                              nfs_connect):
    handle = v4.put("f")
    for client in v4, rival:
        client.open(handle)
    server.restart()
    assert awaited(server) == 2
    stranger = nfs_connect(server, 4, start=False)
    stranger.introduce()
    assert stranger.status(Op.reclaim(handle)) in ("NO_GRACE", "RECLAIM_BAD")
    v4.come_back(reclaims=True)
    file = v4.reclaim(handle)
    v4.reclaim_complete()
    assert awaited(server) == 1 and v4.status(Op.reclaim(handle, owner="late")) == "NO_GRACE"
    sent = [v4.send(request) for request in (
        Op.open(handle, owner="new"), Op.lock(file), Op.test_lock(handle), Op.read(handle),
        Op.write(handle, 0, b"early"))]
    assert [v4.reply(each).status for each in sent] == ["GRACE"] * 5

    native = connect(server)
    v3.come_back()
    reading, stateless = native.park(n.Op.read("f")), v3.send(nfs3.Op.read(handle))
    rival.come_back(reclaims=True)
    rival.reclaim(handle)
    assert native.is_waiting(reading) and v3.is_waiting(stateless)
    rival.reclaim_complete()
    assert native.results(reading) == [b"text"] and v3.result(stateless).data == b"text"
    assert awaited(server) is None


def test_a_client_that_misses_the_grace_period_cannot_reclaim_in_the_next(start_nfs, nfs_connect):
    server = start_nfs("nfs-lease=2s")
    rival, v4 = nfs_connect(server, 4), nfs_connect(server, 4)
    handle = v4.put("f")
    v4.lock(v4.open(handle))
    server.restart()
    wait_until(lambda: awaited(server) is None)
    rival.come_back()
    rival.unlock(rival.lock(rival.open(handle)))
    server.restart()
    assert awaited(server) == 1
    v4.come_back(reclaims=True)
    assert v4.status(Op.reclaim(handle)) in ("NO_GRACE", "RECLAIM_BAD")


def test_a_client_that_had_expired_is_not_waited_for(start_nfs, nfs_connect):
    server = start_nfs("nfs-lease=1s")
    client = nfs_connect(server, 4)
    file = client.open(client.put("f"))
    wait_until(lambda: not server.admin("opens"))
    server.restart()
    assert awaited(server) is None
    client.come_back(reclaims=True)
    assert client.status(Op.reclaim(file)) == "NO_GRACE"


@pytest.mark.parametrize("frees", [False, True])
def test_a_revoked_delegation_cannot_be_reclaimed(start_nfs, nfs_connect, frees):
    server = start_nfs("break-timeout=100ms")
    holder, other = nfs_connect(server, 4), nfs_connect(server, 4)
    delegation, kept = holder.delegated("f"), holder.open(holder.put("kept"))
    other.write(other.open(delegation), 0, b"newer")
    if frees:
        wait_until(lambda: holder.renew() & v.RECALLABLE_STATE_REVOKED)
        holder.free_stateid(delegation)
        holder.open(kept)  # which waits for the roster
    server.restart()
    assert awaited(server)
    holder.come_back(reclaims=True)
    if not frees:
        assert holder.status(Op.reclaim(delegation, delegation=v.WRITE)) == "NO_GRACE"
    assert holder.status(Op.reclaim(kept)) == ("ok" if frees else "NO_GRACE")


def test_reclaiming_what_has_moved_gone_or_been_claimed(server, v4, rival):
    moved, gone, both = (v4.open(v4.put(name)) for name in ("moved", "gone", "both"))
    rival.open(both)
    v4.mkdir(v4.root, "d")
    v4.rename(v4.root, "moved", v4.find("d"), "here")
    server.kill()
    (server.root / "gone").unlink()
    server.restart()
    for client in v4, rival:
        client.come_back(reclaims=True)
    moved = v4.reclaim(moved)
    assert v4.status(Op.reclaim(gone)) == "STALE"
    v4.lock(v4.reclaim(both), reclaim=True)
    assert rival.status(Op.reclaim(both, deny=v.WRITE)) in ("RECLAIM_CONFLICT", "SHARE_DENIED")
    both = rival.reclaim(both)
    assert rival.status(Op.lock(both, reclaim=True)) in ("RECLAIM_CONFLICT", "DENIED")
    for client in v4, rival:
        client.reclaim_complete()
    assert v4.read(moved).data == b"text"
