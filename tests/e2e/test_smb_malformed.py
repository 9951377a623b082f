"""A malformed SMB message gets the specified status or a closed connection, and harms nobody."""

import os
import struct

import pytest

import smb2 as s
from native import Disconnected, refused
from smb2 import Op

INVALID = "INVALID_PARAMETER"
NO_FILE = bytes(16)

# In each command's body: the offsets, lengths and counts.
EXTENTS = {
    s.NEGOTIATE: {2: "H", 28: "I", 32: "H", 42: "H", 48: "H", 90: "H", 96: "H"},
    s.SESSION_SETUP: {12: "H", 14: "H"},
    s.TREE_CONNECT: {4: "H", 6: "H"},
    s.CREATE: {44: "H", 46: "H", 48: "I", 52: "I", 64: "I", 68: "H", 70: "H", 74: "H", 76: "I"},
    s.READ: {4: "I"},
    s.WRITE: {2: "H", 4: "I"},
    s.LOCK: {2: "H"},
    s.IOCTL: {24: "I", 28: "I", 44: "I"},
    s.QUERY_DIRECTORY: {24: "H", 26: "H", 28: "I"},
    s.CHANGE_NOTIFY: {4: "I"},
    s.QUERY_INFO: {4: "I", 8: "H", 12: "I"},
    s.SET_INFO: {4: "I", 8: "H"},
}
WILD = {"H": (0x1000, 0x8000, 0xFFF8, 0xFFFF), "I": (0x7FFFFFFF, 1 << 31, 0xFFFFFFF8, 0xFFFFFFFF)}

each_protection = pytest.mark.parametrize("protection", s.PROTECTIONS)


@pytest.fixture
def server(start_server):
    """With a bystander, whose open, lease, lock and notification must outlast the test."""
    server = start_server("--smb-port", "0", "--set", "login-timeout=1h")
    with s.Client(server) as bystander:
        folder = bystander.create("bystander", access=s.READING, options=s.DIRECTORY)
        file = bystander.create("bystander\\f", lease=s.RWH)
        bystander.lock(file, 0, 1)
        waiting = bystander.park(Op.notify(folder))
        server.bystander = bystander
        yield server
        bystander.write(file, 0, b"unharmed")
        bystander.lock(file, 0, 1, s.UNLOCK)
        bystander.rename(file, "bystander\\g")
        assert bystander.result(waiting) and bystander.read(file) == b"unharmed"
        assert not bystander.breaks


def samples(file=NO_FILE, folder=NO_FILE, descriptor=b"?"):
    """A request of each command but NEGOTIATE, SESSION_SETUP and CANCEL, and its status."""
    return [
        (Op.echo(), "ok"),
        (Op.tree_connect("missing"), "BAD_NETWORK_NAME"),
        (Op.create("made", lease=s.R, eas=s.ea_list(a=b"1", b=b"2")), "ok"),
        (Op.write(file, 0, b"some data"), "ok"),
        (Op.read(file), "ok"),
        (Op.flush(file), "ok"),
        (Op.lock(file, 100, 1), "ok"),
        (Op.ioctl(file, s.SET_REPARSE_POINT, s.link_data("f")), "ACCESS_DENIED"),
        (Op.query_directory(folder, "*.*"), "ok"),
        (Op.notify(folder), "CANCELLED"),
        (Op.set(file, s.FULL_EA, s.ea_list(a=b"1", b=b"2")), "ok"),
        (Op.query(file, s.FULL_EA, s.pack("IB2s", 0, 1, b"a")), "ok"),
        (Op.set(file, 0, descriptor, kind=3, parts=4), "ok"),
        (Op.set(file, s.BASIC, bytes(40)), "ok"),
        (Op.rename(file, "renamed"), "ok"),
        (Op.ack_oplock(file), "INVALID_OPLOCK_PROTOCOL"),
        (Op.ack_lease(b"unknown", 0), "OBJECT_NAME_NOT_FOUND"),
        (Op.close(file), "ok"),
        (Op.tree_disconnect(), "ok"),
        (Op.logoff(), "ok"),
    ]


def each_sample(server, protection):
    """Each with a client of its own, for which the request is right."""
    for number in range(len(samples())):
        with s.Client(server, protection=protection) as client:
            file = client.create(f"f{number}", eas=s.ea_list(a=b"0"))
            folder = client.create("", s.OPEN, s.READING)
            client.write(file, 0, b"data")
            request, status = samples(file, folder, client.query(file, 0, kind=3, parts=7))[number]
            if request.command == s.TREE_CONNECT and protection == "plain":
                client.protection = "signed"
            yield client, request, status
        server.bystander.echo()


def cuts(request, step=1):
    return [request._replace(body=request.body[:size])
            for size in range(0, len(request.body), step)]


def with_value(request, at, layout, value):
    body = bytearray(request.body)
    struct.pack_into("<" + layout, body, at, value)
    return request._replace(body=bytes(body))


def with_wild_extents(request):
    return [with_value(request, at, layout, value)
            for at, layout in EXTENTS.get(request.command, {}).items() for value in WILD[layout]]


def with_anything_wild(request):
    return [with_value(request, at, layout, value)
            for layout, value in [("H", 0), ("H", 0x7FFF), ("I", 0xFFFFFFFF)]
            for at in range(0, len(request.body) - struct.calcsize(layout) + 1, 2)]


def status_of(client, request):
    [number] = client.send(request)
    if client.has_to_wait(number):
        client.cancel(number)
    return client.reply(number).status


def assert_closed(client):
    """Without an answer to what has been sent."""
    client.wait_for_end()
    assert not client.replies


@each_protection
def test_cut_requests_and_wild_extents_are_invalid(server, protection):
    for client, request, status in each_sample(server, protection):
        for broken in cuts(request) + with_wild_extents(request):
            reply = client.exchange(broken)
            assert (reply.status, reply.protection) == (INVALID, client.protection), broken
        assert status_of(client, request) == status, request


@each_protection
def test_a_member_cannot_reach_into_the_rest_of_its_compound(server, protection):
    filler = Op.echo()._replace(body=Op.echo().body + bytes(0x1100))
    for client, request, _ in each_sample(server, protection):
        for broken in cuts(request, 8) + with_wild_extents(request):
            assert client.statuses(broken, filler) == [INVALID, "ok"], broken
        for broken in cuts(request):
            assert client.statuses(*s.related(Op.echo(), broken)) == ["ok", INVALID], broken


@each_protection
def test_any_field_may_be_wild(server, protection):
    for client, request, _ in each_sample(server, protection):
        for broken in with_anything_wild(request):
            if status_of(client, broken) == "ok" and request.command == s.LOGOFF:
                break


def test_cut_inputs_inside_whole_requests(server, smb_connect):
    client = smb_connect(server)
    file = client.create("f")
    descriptor = client.query(file, 0, kind=3, parts=4)
    for data, build, statuses in [
        (s.ea_list(a=b"1"), lambda data: Op.set(file, s.FULL_EA, data), ["EA_LIST_INCONSISTENT"]),
        (s.ea_list(a=b"1"), lambda data: Op.create("g", eas=data), ["EA_LIST_INCONSISTENT"]),
        (descriptor, lambda data: Op.set(file, 0, data, 3, 4), [INVALID, "INVALID_SECURITY_DESCR"]),
        (Op.rename(file, "new").body[32:], lambda data: Op.set(file, s.RENAME, data),
         [INVALID, "INFO_LENGTH_MISMATCH"]),
        (s.link_data("target")[:-12], lambda data: Op.ioctl(file, s.SET_REPARSE_POINT, data),
         ["IO_REPARSE_DATA_INVALID", "NOT_SUPPORTED"]),
    ]:
        for size in range(1, len(data)):
            with refused(*statuses):
                client.run(build(data[:size]))
    with refused(INVALID):
        client.rename(file, "")
    assert sorted(os.listdir(server.root)) == ["bystander", "f"]


def test_offsets_in_a_stream_are_bounded(server, smb_connect):
    client = smb_connect(server)
    stream = client.create("f:s")
    client.write(stream, 0, b"data")
    for offset in 2**63 - 1, 2**63, 2**64 - 3:
        for request in Op.write(stream, offset, b"wild"), Op.read(stream, offset):
            assert client.exchange(request).status == INVALID
    assert client.read(stream) == b"data"


def test_nothing_comes_before_a_negotiation(server):
    for request in Op.session_setup(s.first_token()[1]), *(sample for sample, _ in samples()):
        for variant in request, *cuts(request, 8):
            with s.Connection(server) as stranger:
                stranger.send(variant)
                assert_closed(stranger)


def test_a_broken_negotiation_allows_no_login(server):
    request = Op.negotiate()
    for broken in cuts(request) + with_wild_extents(request):
        with s.Connection(server) as stranger:
            assert stranger.exchange(broken).status == INVALID, broken
            stranger.send(Op.session_setup(s.first_token()[1]))
            assert_closed(stranger)
    for broken in with_anything_wild(request):
        with s.Connection(server) as stranger:
            stranger.exchange(broken)


def test_a_cut_smb1_negotiation(server):
    message = b"\xffSMBr" + bytes(28) + s.pack("H", 11) + b"\2SMB 2.???\0"
    for size in range(1, len(message)):
        with s.Connection(server) as stranger:
            stranger.send_frame(message[:size])
            assert_closed(stranger)


@pytest.mark.parametrize("has_begun", [False, True])
def test_nothing_is_served_before_a_login(server, has_begun):
    with s.Connection(server) as stranger:
        stranger.agree_on_dialect()
        if has_begun:
            stranger.begin_login(server.user, server.password)
        refusals = ["ACCESS_DENIED", "USER_SESSION_DELETED"]
        for request, _ in samples()[1:]:
            assert stranger.exchange(request).status in refusals
            for broken in cuts(request) + with_wild_extents(request):
                assert stranger.exchange(broken).status in [INVALID, *refusals], broken
        stranger.send_bytes((1 << 20).to_bytes(4, "big"))
        assert_closed(stranger)


def test_a_broken_first_step_of_a_login(server):
    token = s.first_token()[1]
    request = Op.session_setup(token)
    with s.Connection(server) as stranger:
        stranger.agree_on_dialect()
        for broken in (*cuts(request), *with_wild_extents(request),
                       *(Op.session_setup(token[:size]) for size in range(len(token)))):
            assert stranger.exchange(broken).status == INVALID, broken
    for broken in with_anything_wild(request):
        with s.Connection(server) as stranger:
            assert stranger.agree_on_dialect().exchange(broken).status != "ok"


def test_a_broken_last_step_of_a_login(server):
    def begin():
        stranger.session = 0
        return stranger.begin_login(server.user, server.password)[0]

    def assert_refused(request):
        assert stranger.exchange(request).status in [INVALID, "LOGON_FAILURE"], request
        assert stranger.exchange(Op.tree_connect(server.share)).status == "USER_SESSION_DELETED"

    with s.Connection(server) as stranger:
        stranger.agree_on_dialect()
        token = begin()
        assert_refused(Op.session_setup(b""))
        for size in range(1, len(token)):
            assert_refused(Op.session_setup(begin()[:size]))
        # The lengths and offsets of the NT response, the user's name and the session key.
        start = 24 + token.index(b"NTLMSSP\0")
        for field in 20, 36, 52:
            for at, layout in (start + field, "H"), (start + field + 4, "I"):
                for value in WILD[layout]:
                    assert_refused(with_value(Op.session_setup(begin()), at, layout, value))


@each_protection
def test_a_broken_login_beside_a_session(server, smb_connect, protection):
    request = Op.session_setup(s.first_token()[1])
    for broken in cuts(request, 8) + with_wild_extents(request):
        client = smb_connect(server, protection=protection)
        assert client.exchange(broken).status == INVALID


@pytest.mark.parametrize("protection", [None, *s.PROTECTIONS])
def test_a_broken_header_closes_the_connection(server, protection):
    def changed(at, layout, value):
        return lambda frame: (frame[:at] + s.pack(layout, value)
                              + frame[at + struct.calcsize(layout):])

    for damage in [
        *(lambda frame, size=size: frame[:size] for size in range(1, 64)),
        changed(0, "B", 0), changed(4, "H", 63), changed(12, "H", s.NEGOTIATE),
        changed(24, "Q", 0), changed(24, "Q", 2**64 - 1),
        *(changed(20, "I", offset) for offset in (8, 56, 65, 68, 72, *WILD["I"])),
    ]:
        with (s.Client(server, protection=protection) if protection
              else s.Connection(server).agree_on_dialect()) as client:
            client.send_frame(damage(client.message(Op.echo())))
            assert_closed(client)


def test_a_broken_seal_closes_the_connection(server):
    def flipped(at):
        return lambda client, message: bytes(
            byte ^ (place == at) for place, byte in enumerate(client.seal(message)))

    for damage in [
        *(lambda client, message, size=size: client.seal(message)[:size]
          for size in (*range(1, 54), -1)),
        *(lambda client, message, size=size: client.seal(message, size)
          for size in (0, 64, 69, *WILD["I"])),
        *map(flipped, (4, 20, 42, 44, 52, 119)),
        lambda client, message: client.seal(client.seal(message)),
    ]:
        with s.Client(server) as client:
            client.send_frame(damage(client, client.message(Op.echo())))
            assert_closed(client)


def test_a_bad_signature_fails_only_its_member(server, smb_connect):
    client = smb_connect(server)
    first = client.next_id
    members = [client.message(Op.create(name), name == "c") for name in "abc"]
    members[1] = members[1][:48] + bytes(16) + members[1][64:]
    client.send_frame(b"".join(members))
    assert [client.reply(first + at).status for at in range(3)] == ["ok", "ACCESS_DENIED", "ok"]
    assert not (server.root / "b").exists()


@each_protection
def test_a_compound_may_remove_what_its_later_members_need(server, smb_connect, protection):
    for middle, statuses in [
        (Op.close(s.JUST_OPENED), ["FILE_CLOSED"]),
        (Op.tree_disconnect(), ["NETWORK_NAME_DELETED"]),
        (Op.logoff(), ["USER_SESSION_DELETED", INVALID]),
    ]:
        client = smb_connect(server, protection=protection)
        *others, last = client.statuses(*s.related(Op.create("f", lease=s.RWH), middle,
                                                   Op.write(s.JUST_OPENED, 0, b"x")))
        assert others == ["ok", "ok"] and last in statuses
    assert (server.root / "f").read_bytes() == b""


def test_file_commands_on_a_pipe(server, smb_connect):
    client = smb_connect(server, share="IPC$")
    for number in range(3, len(samples()) - 3):
        pipe = client.create("srvsvc", s.OPEN)
        request = samples(pipe, pipe)[number][0]
        assert status_of(client, request) != "ok" or request.command in (s.WRITE, s.FLUSH), request
    for kind in range(6):
        for number in range(80):
            client.exchange(Op.query(pipe, number, kind=kind))
            client.exchange(Op.set(pipe, number, bytes(64), kind=kind))


def test_unknown_commands_and_stray_cancels(server, smb_connect):
    client = smb_connect(server)
    for command in 19, 0xFFFF:
        assert client.exchange(s.Request(command, bytes(64))).status == INVALID
    client.pending[999] = 12345
    for request in cuts(s.Request(s.CANCEL, s.pack("I", 4))):
        client.send_frame(client.message(request, cancels=999))
    client.echo()
    client.send_bytes(b"\0\xff\xff\xff")
    with pytest.raises(Disconnected):
        client.receive()
