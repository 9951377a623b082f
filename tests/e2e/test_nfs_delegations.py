"""Delegations between NFS clients: granting, recalling, asking for the size, and revoking."""

import pytest

import native as n
import nfs4 as v
import nfs_rpc as r
from harness import wait_until
from nfs4 import Op

pytestmark = pytest.mark.threaded


@pytest.fixture
def server(nfs_server):
    return nfs_server


def test_what_is_delegated(server, v4, rival, nfs_connect):
    shared = v4.put("shared")
    for client in v4, rival:
        delegation = client.open(shared, v.READ, delegate=True).delegation
        assert (delegation.kind, delegation.recalled) == (v.READ, False)
    assert client.status(Op.write(delegation, 0, b"x")) == "OPENMODE"
    assert v4.create(v4.root, "new", delegate=True).delegation.kind == v.WRITE
    assert v4.open(v4.put("declined")).delegation is None
    for access in v.READ, v.WRITE:
        assert rival.open(v4.find("declined"), access, delegate=True).delegation is None
    deaf = nfs_connect(server, 4, back_channel=False)
    assert deaf.open(deaf.put("f"), delegate=True).delegation is None
    assert deaf.open(shared, v.READ, delegate=True).delegation is None
    assert v4.is_quiet() and rival.is_quiet() and server.admin("status")["grants"] == 3


def test_no_read_delegation_goes_with_its_holders_open_for_writing(v4, rival):
    file = v4.put("f")
    rival.open(file, v.READ)
    delegation = v4.open(file, v.READ, delegate=True).delegation
    v4.open(file, v.WRITE)
    v4.give_back(delegation)

    file = v4.put("g")
    rival.open(file, v.READ)
    v4.open(file, v.WRITE)
    assert v4.open(file, v.READ, delegate=True).delegation is None


def test_no_read_delegation_goes_with_anothers_exclusive_lock(v4, rival):
    for kind in v.READ, v.WRITE:
        file = rival.open(rival.open(v4.put(str(kind)), v.READ), v.BOTH)
        rival.lock(file, kind=kind)
        rival.downgrade(file, v.READ)
        assert bool(v4.open(file, v.READ, delegate=True).delegation) == (kind == v.READ)


def test_delegations_make_room_for_opens(start_nfs, nfs_connect):
    client = nfs_connect(start_nfs("opens-per-client=4"), 4)
    held = [client.delegated(name) for name in "ab"]
    for name in "cd":
        client.open(client.put(name))
    assert client.reply(client.send(Op.open(client.put("e")))).status == "DELAY"
    for delegation in held:
        client.give_back(delegation)
    for name in "ef":
        client.open(client.put(name))
    assert client.status(Op.open(client.put("g"))) == "NOSPC"


def test_a_holder_that_has_written_all_back_does_not_move_the_time(v4, rival):
    file = v4.run(Op.create(v4.root, "f", delegate=True))
    told = v4.getattr(file).change
    v4.write(file, 0, b"hello")
    v4.setattr(file.handle, time_modify=10**18)
    for size, is_moved in (5, False), (6, True):
        asking = rival.send(Op.getattr(file.handle))
        v4.report(told, size)
        attr = rival.result(asking)
        assert (attr.size, attr.time_modify != 10**18) == (size, is_moved)


def test_a_revoked_delegation_that_is_never_freed_is_forgotten(start_nfs, nfs_connect):
    server = start_nfs("break-timeout=100ms", "nfs-lease=2s")
    holder, other = nfs_connect(server, 4), nfs_connect(server, 3)
    delegation = holder.delegated("f")
    other.remove(other.root, "f")
    holder.await_recall(delegation)
    wait_until(lambda: holder.renew() & v.RECALLABLE_STATE_REVOKED)
    wait_until(lambda: not holder.renew() & v.RECALLABLE_STATE_REVOKED)
    assert holder.test_stateid(delegation) == ["BAD_STATEID"] and holder.delegated("g")


def test_nothing_is_delegated_while_the_back_channel_is_down(server, v4):
    v4.reconnect()
    wait_until(lambda: v4.renew() & v.CB_PATH_DOWN)
    assert v4.open(v4.put("f"), delegate=True).delegation is None
    assert v4.alone(Op.bind_connection(v4.session.id)) == 3
    wait_until(lambda: not v4.renew() & v.CB_PATH_DOWN)
    delegation = v4.delegated("g")
    server.admin("break", path="share/g")
    v4.give_back(delegation)


def test_a_delegation_outlives_its_open_until_it_is_returned(server, v4, rival):
    delegation = v4.delegated("f")
    assert v4.test_stateid(delegation) == ["ok"] and server.admin("status")["grants"] == 1
    assert rival.status(Op.delegreturn(delegation)) == "BAD_STATEID"
    assert v4.status(Op.free_stateid(delegation)) == "LOCKS_HELD"
    v4.delegreturn(delegation)
    assert v4.status(Op.read(delegation)) == v4.status(Op.delegreturn(delegation)) == "BAD_STATEID"
    assert rival.open(delegation, delegate=True).delegation.kind == v.WRITE and v4.is_quiet()


def test_a_holder_does_not_recall_its_own_delegation(server, v4):
    delegation = v4.delegated("f", data=b"")
    for size in range(20):
        file = v4.open(delegation)
        assert v4.getattr(file).size == size
        v4.write(file if size % 2 else delegation, size, b"x")
        v4.close(file)
    v4.unlock(v4.lock(v4.open(delegation)))
    v4.setattr(delegation.handle, mode=0o600, size=5)
    v4.link(delegation, v4.root, "g")
    v4.rename(v4.root, "f", v4.root, "h")
    v4.remove(v4.root, "g")
    assert v4.read(delegation).data == b"xxxxx"
    assert v4.is_quiet() and server.admin("status")["breaks"] == 0


def test_an_open_waits_for_the_holders_data_opens_and_locks(server, v4, rival):
    delegation = v4.delegated("f")
    with server.watch() as events:
        opening = rival.send(Op.open(delegation, v.READ), Op.read(None, stateid=v.CURRENT_STATE))
        callback = v4.await_recall(delegation)
        events.expect("break", path="f", cause="open")
    flavor, credential = callback.credential[0], r.Reader(callback.credential[1])
    credential.number(), credential.text()
    assert (flavor, credential.number()) == (r.AUTH_SYS, v.CALLBACK_UID)
    v4.write(delegation, 0, b"held back")
    v4.lock(v4.open(delegation, under=delegation), 0, 1)
    v4.open(v4.root, v.READ, name="f", under=delegation, owner="second")
    v4.delegreturn(delegation)
    assert rival.result(opening).data == b"held back"
    assert rival.status(Op.test_lock(delegation)) == "DENIED"


def test_a_holders_deny_modes_do_not_meet_its_own_delegation(v4, rival):
    delegation = v4.delegated("f")
    opening = rival.send(Op.open(delegation, v.READ))
    v4.await_recall(delegation)
    v4.open(delegation, deny=v.BOTH, under=delegation)
    v4.delegreturn(delegation)
    with n.refused("SHARE_DENIED"):
        rival.result(opening)


def test_what_recalls(v4, nfs_connect, server, nfs_version):
    other = nfs_connect(server, nfs_version)
    op, root = other.Op, other.root
    changes = {
        "write": lambda name, file: op.write(file, 0, b"x"),
        "resize": lambda name, file: op.setattr(file, size=0),
        "chmod": lambda name, file: op.setattr(file, mode=0o600),
        "overwrite": lambda name, file: op.create(root, name, size=0),
        "remove": lambda name, file: op.remove(root, name),
        "rename": lambda name, file: op.rename(root, name, root, "spare"),
        "replace": lambda name, file: op.rename(root, "spare", root, name),
        "link": lambda name, file: op.link(file, root, name + "+"),
    }
    if nfs_version == 4:
        changes["open"] = lambda name, file: op.open(file, v.WRITE)
        changes["deny"] = lambda name, file: op.open(file, v.READ, v.READ)
        changes["xattr"] = lambda name, file: op.set_xattr(file, "a", b"")
    for kind in v.READ, v.WRITE:
        for name, change in changes.items():
            name += str(kind)
            delegation = v4.delegated(name, kind)
            before = (server.root / name).stat()
            sent = other.send(change(name, delegation.handle))
            v4.await_recall(delegation)
            assert v4.is_quiet() and (server.root / name).stat() == before, name
            v4.delegreturn(delegation)
            other.result(sent)


def test_reading_recalls_no_read_delegation(server, v4, nfs):
    delegation = v4.delegated("f", v.READ)
    file = nfs.find("f")
    assert nfs.read(file).data == b"text" and nfs.getattr(file).size == 4
    assert nfs.names(nfs.root, plus=True) == ["f"]
    assert v4.is_quiet() and v4.test_stateid(delegation) == ["ok"]


def test_readers_cannot_starve_a_writer(server, v4, rival, nfs_connect):
    first = v4.delegated("f", v.READ)
    second = rival.open(first, v.READ, delegate=True).delegation
    writer = nfs_connect(server, 4)
    writing = writer.send(Op.write(first.handle, 0, b"n"))
    v4.give_back(first)
    rival.await_recall(second)
    reopening = v4.send(Op.open(first, v.READ, delegate=True))
    rival.delegreturn(second)
    writer.result(writing)
    assert v4.result(reopening).delegation is None
    assert rival.open(first, v.READ, delegate=True).delegation is None
    assert rival.read(first.handle).data == b"next"


def test_getattr_asks_the_holder(v4, rival):
    delegation = v4.delegated("f")
    granted = v4.getattr(delegation)

    def ask(change, size):
        sent = rival.send(Op.getattr(delegation))
        callback = v4.report(change, size)
        assert callback.handle == delegation.handle and {"change", "size"} <= set(callback.wanted)
        return rival.result(sent)

    assert ask(granted.change, 4) == granted
    # A holder with unwritten data may report the same change each time.
    answers = [ask(granted.change + 1, size) for size in (4, 99, 99)]
    assert [attr.size for attr in answers] == [4, 99, 99]
    changes = [attr.change for attr in (granted, *answers)]
    assert changes == sorted(set(changes)) and answers[0].time_modify >= granted.time_modify
    assert v4.is_quiet()
    v4.write(delegation, 0, bytes(99))
    v4.delegreturn(delegation)
    assert rival.getattr(delegation).change not in changes


@pytest.mark.parametrize("destroys", [False, True])
def test_a_recall_is_sent_again_on_a_new_session(v4, rival, destroys):
    delegation = v4.delegated("f")
    opening = rival.send(Op.open(delegation))
    v4.callback(v.CB_RECALL)
    if destroys:
        v4.alone(Op.destroy_session(v4.session.id))
    else:
        v4.reconnect()
    v4.new_session()
    v4.give_back(delegation)
    assert rival.read(rival.result(opening)).data == b"text"


def test_a_recall_is_sent_again_on_a_new_connection(v4, rival):
    delegation = v4.delegated("f")
    opening = rival.send(Op.open(delegation))
    v4.callback(v.CB_RECALL)
    v4.reconnect()
    v4.alone(Op.bind_connection(v4.session.id))
    v4.give_back(delegation)
    assert rival.read(rival.result(opening)).data == b"text"


def test_recalls_take_turns_on_the_one_slot(v4, rival):
    delegations = {each.handle: each for each in map(v4.delegated, "abcdefgh")}
    reads = [rival.send(Op.read(handle)) for handle in delegations]
    while delegations:
        callback = v4.callback(v.CB_RECALL)
        assert v4.is_quiet()
        v4.answer_callback(callback)
        v4.delegreturn(delegations.pop(callback.handle))
    assert [rival.result(sent).data for sent in reads] == [b"text"] * 8


@pytest.mark.parametrize("answers", [True, False])
def test_a_delegation_that_is_not_returned_is_revoked(start_nfs, nfs_connect, answers):
    server = start_nfs("break-timeout=200ms")
    holder, other = nfs_connect(server, 4), nfs_connect(server, 4)
    file = holder.open(holder.put("f"), delegate=True)
    delegation = file.delegation
    with server.watch() as events:
        writing = other.send(Op.write(file.handle, 0, b"n"))
        if answers:
            holder.await_recall(delegation)
        other.result(writing)
        events.expect("revoke", path="f", cause="break-timeout")
    wait_until(lambda: holder.renew() & v.RECALLABLE_STATE_REVOKED)
    assert holder.status(Op.write(delegation, 0, b"late")) == "DELEG_REVOKED"
    assert holder.test_stateid(delegation, file) == ["DELEG_REVOKED", "ok"]
    holder.free_stateid(delegation)
    assert not holder.renew() & v.RECALLABLE_STATE_REVOKED
    assert holder.test_stateid(delegation) == ["BAD_STATEID"]
    assert holder.read(file).data == b"next"


def test_a_holder_that_does_not_report_holds_up_nobody_for_ever(start_nfs, nfs_connect):
    server = start_nfs("break-timeout=200ms")
    delegation = nfs_connect(server, 4).delegated("f")
    assert nfs_connect(server, 4).getattr(delegation).size == 4


def test_an_expired_holders_grants_are_freed_for_every_door(start_nfs, nfs_connect, connect,
                                                            smb_connect):
    server = start_nfs("nfs-lease=1s", "break-timeout=1h")
    native, smb, holder = connect(server), smb_connect(server), nfs_connect(server, 4)
    for name in "native", "smb", "unwanted":
        holder.delegated(name)
    reading = native.park(n.Op.read("native"))
    assert smb.get("smb") == b"text" and native.results(reading) == [b"text"]
    wait_until(lambda: not server.admin("opens"))
    assert native.open("unwanted", rights=n.BATCH).rights == n.BATCH


def test_stopping_lets_a_holder_save(server, v4):
    delegation = v4.delegated("f")
    server.process.terminate()
    v4.await_recall(delegation)
    v4.write(delegation, 0, b"saved")
    v4.send(Op.delegreturn(delegation))
    server.wait()
    assert (server.root / "f").read_bytes() == b"saved"
