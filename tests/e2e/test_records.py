"""Whatever a peer sends, it costs only that peer its connection."""

import contextlib
import random
import socket
import ssl

import pytest

import native as n
from harness import PATIENCE, wait_until
from native import JUST_OPENED, Connection, Op, pack, pack_call, pack_request, record

EVERY_STEP = [
    Op.mkdir("d"), Op.open("d/f", n.ALL), Op.write(JUST_OPENED, 0, b"abc"), Op.read(JUST_OPENED),
    Op.flush(JUST_OPENED), Op.change_space(JUST_OPENED, n.RESIZE, 9), Op.extents("d/f"),
    Op.copy("d/f", 0, 1, JUST_OPENED, 5), Op.stat("d"), Op.set_attr("d", modified=1), Op.list("d"),
    Op.symlink("l", "d"), Op.readlink("l"), Op.link("d/f", "g"), Op.rename("g", "l", True),
    Op.set_xattr("l", "user.a", b"v"), Op.get_xattr("l", "user.a"), Op.list_xattrs("l"),
    Op.remove_xattr("l", "user.a"), Op.space(""), Op.await_breaks(JUST_OPENED), Op.remove("l"),
    Op.set_delete_pending(JUST_OPENED), Op.close(JUST_OPENED), Op.remove("d"),
]


@pytest.fixture
def bystander(server, client):
    """A client with a grant, which must notice nothing."""
    held = client.open("bystander", rights=n.BATCH)
    yield
    client.write(held, 0, b"unharmed", write_back=held.sequence)
    assert client.is_quiet()
    wait_until(lambda: server.admin("status")["clients"] == 1)


def assert_dropped(connection, data):
    with contextlib.suppress(n.Disconnected):
        connection.send_bytes(data)
    connection.wait_for_end()
    assert not connection.answers


def run_call(*steps, slot=0):
    return pack_call(99, n.RUN, pack_request(steps, slot))


@pytest.mark.parametrize("local", [False, True], ids=["tls", "unix"])
def test_bad_records(server, bystander, local):
    login = pack_call(1, n.LOGIN, n.pack_login(server.user, server.password, server.share))
    at_any_time = [record(b""), record(b"abc"), pack("I", 0xFFFFFFFF), pack("I", 0) * 5000,
                   record(random.Random(1).randbytes(200)), record(pack("6I", 1, 1, 0, 0, 0, 0))]
    for data in at_any_time + [
        pack("I", n.MAX_LOGIN_RECORD + 1), record(run_call(Op.stat(""))), record(login + bytes(4)),
        record(pack_call(1, n.RENEW)), record(pack_call(1, n.SHARES)),
    ]:
        assert_dropped(Connection(server, local), data)
    for data in at_any_time + [pack("I", n.MAX_RECORD + 1)] + [record(message) for message in [
        run_call(Op.stat("")) + bytes(4),
        run_call(*[Op.stat("")] * (n.MAX_STEPS + 1)),
        run_call(Op.stat("x" * 4096)),
        run_call(n.step(26, "")),
        run_call(Op.read("f", 0, 2**64 - 1), Op.read("f", 0, 2)),
        run_call(Op.read("f", 0, n.MAX_DATA), Op.list("", room=1)),
        run_call(Op.write("f", 0, bytes(n.MAX_DATA + 1))),
        run_call(Op.write("f", 0, b"abc")._replace(data=b"ab")),
        run_call(Op.stat("")._replace(data=b"unclaimed")),
        run_call(Op.stat(""), slot=n.ALL_SLOTS),
        run_call(Op.stat(""), slot=n.SLOTS),
        run_call(Op.write("f", 0, b"no write-back"), slot=n.SLOTS),
        pack_call(1, n.CANCEL),
    ]]:
        assert_dropped(n.Client(server, local=local), data)


def test_a_slot_in_use_cannot_be_used(server, client):
    client.open("f", rights=n.BATCH)
    sender = n.Client(server)
    sender.park(Op.read("f"), slot=5)
    assert_dropped(sender, record(run_call(Op.stat(""), slot=5)))
    client.ack(client.notice())


def test_messages_cut_at_every_length(server, bystander):
    login = pack_call(1, n.LOGIN, n.pack_login(server.user, server.password, server.share))
    for length in range(len(login)):
        assert_dropped(Connection(server, local=True), record(login[:length]))
    request = run_call(*EVERY_STEP)
    for length in range(len(request)):
        assert_dropped(n.Client(server, local=True), record(request[:length]))
    for length in 1, 4, 50:
        sender = n.Client(server)
        sender.send_bytes(record(request)[:length])
        sender.hang_up()


def test_requests_with_random_damage(server, bystander):
    rng, outcomes = random.Random(2), set()
    for i in range(600):
        sender = n.Client(server, local=True)
        request = bytearray(run_call(*EVERY_STEP).replace(b"\1d", b"\1" + bytes([65 + i % 26])))
        for _ in range(rng.randint(1, 3)):
            request[rng.randrange(40, len(request))] = rng.choice([0, 1, 2, 3, 23, 24, 255])
        try:
            sender.send_bytes(record(request))
            outcomes.add(n.STATUSES[sender.answer(99).number()])
        except n.Disconnected:
            outcomes.add("dropped")
        sender.hang_up()
    assert "dropped" in outcomes and len(outcomes) > 3


def test_a_record_may_come_in_fragments(other):
    message = run_call(*EVERY_STEP)
    for at in range(0, len(message), 7):
        other.send_bytes(pack("I", len(message[at:at + 7])) + message[at:at + 7])
    other.send_bytes(record(b""))
    assert other.answer(99).reply(EVERY_STEP).status == "ok"


def test_unknown_calls_are_refused_as_rpc_says(client):
    client.answer(client.start_call(0, program=100003), accept_status=1)
    assert client.answer(client.start_call(0, version=2), accept_status=2).take("2I") == (1, 1)
    client.answer(client.start_call(77), accept_status=3)
    client.stat("")


def test_unknown_features_are_ignored(server):
    connection = Connection(server, local=True)
    assert connection.call(n.LOGIN, n.pack_login("", "", "", 1 << 63)).take("IQ") == (0, 0)
    connection.hang_up()


def test_only_tls13_and_this_protocol(server, bystander):
    with pytest.raises(ssl.SSLError):
        Connection(server, alpn="h2")
    old = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    old.check_hostname, old.verify_mode = False, ssl.CERT_NONE
    old.maximum_version = ssl.TLSVersion.TLSv1_2
    with pytest.raises(ssl.SSLError):
        old.wrap_socket(socket.create_connection(("127.0.0.1", server.port), PATIENCE))
    with socket.create_connection(("127.0.0.1", server.port), PATIENCE) as plain:
        plain.sendall(record(pack_call(1, n.NULL)))
        with contextlib.suppress(ConnectionError):
            assert plain.makefile("rb").read()[:1] in (b"", b"\x15")  # at most an alert


def test_a_stranger_is_dropped_at_the_login_timeout(start_server):
    server = start_server("--set", "login-timeout=100ms")
    assert_dropped(Connection(server, local=True), b"\x80")


def test_the_limit_on_connections(start_server, connect):
    server = start_server("--set", "connections=2")
    first, second = connect(server), connect(server, features=n.RESUMES)
    with n.refused("busy"):
        connect(server, local=True)
    old = second.session
    second = connect(server, features=n.RESUMES,
                     returns=n.Return(old.ticket, old.id, old.boot_verifier, old.term, 0))
    assert second.session.id == old.id
    first.log_off()
    wait_until(lambda: server.admin("status")["clients"] == 1)
    second.stat("")


def test_a_client_that_does_not_read_holds_up_nobody(start_server, connect):
    server = start_server("--set", "loops=1")
    deaf, other = connect(server), connect(server)
    other.write(other.open("f"), 0, bytes(n.MAX_DATA))
    reads = [deaf.send(Op.read("f", 0, n.MAX_DATA)) for _ in range(n.SLOTS)]
    assert other.stat("f").size == n.MAX_DATA
    assert all(len(deaf.results(xid)[0]) == n.MAX_DATA for xid in reads)
