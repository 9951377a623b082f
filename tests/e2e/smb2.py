"""A client of SMB 3.1.1, written from [MS-SMB2], for what smbclient cannot be made to do.

It caches nothing and answers no break unless told to. `Op` builds requests; `Client` also has each
of them as a method that runs it alone. impacket does the NTLM.
"""

import hashlib
import hmac
import os
import socket
import struct
from collections import deque, namedtuple

from Cryptodome.Cipher import AES
from Cryptodome.Hash import CMAC
from impacket import nt_errors, ntlm, spnego

from harness import PATIENCE
from native import Disconnected, Refused

(NEGOTIATE, SESSION_SETUP, LOGOFF, TREE_CONNECT, TREE_DISCONNECT, CREATE, CLOSE, FLUSH, READ, WRITE,
 LOCK, IOCTL, CANCEL, ECHO, QUERY_DIRECTORY, CHANGE_NOTIFY, QUERY_INFO, SET_INFO, BREAK) = range(19)
IS_ASYNC, IS_RELATED, IS_SIGNED = 2, 4, 8
PROTECTIONS = ("plain", "signed", "sealed")

READING, DELETING, ALL_RIGHTS = 0x120089, 0x10080, 0x1F01FF
SUPERSEDE, OPEN, NEW, OPEN_IF, OVERWRITE, OVERWRITE_IF = range(6)
DIRECTORY, DELETE_ON_CLOSE, OPEN_REPARSE_POINT = 1, 0x1000, 0x200000
R, RH, RWH = 1, 3, 7
BATCH, LEASE = 9, 0xFF
SHARED, EXCLUSIVE, UNLOCK, AT_ONCE = 1, 2, 4, 0x10
BASIC, INTERNAL, RENAME, LINK, DISPOSITION, DISPOSITION_EX = 4, 6, 10, 11, 13, 64
FULL_EA, END_OF_FILE, STREAMS = 15, 20, 22
FILE_NAMES, DIRECTORY_NAMES, SIZES = 1, 2, 8
ADDED, REMOVED, MODIFIED, RENAMED_FROM, RENAMED_TO = range(1, 6)
SET_REPARSE_POINT, GET_REPARSE_POINT = 0x900A4, 0x900A8
SYMLINK_TAG = 0xA000000C
JUST_OPENED = b"\xff" * 16

HEADER = struct.Struct("<4sHHIHHIIQQQ16s")

# `decode` reads the body of a successful reply. `charge` is in credits.
Request = namedtuple("Request", "command body decode related charge", defaults=(bytes, False, 1))
Reply = namedtuple("Reply", "status body session route protection")
Opened = namedtuple("Opened", "id oplock born modified size attributes lease disk_id")
Entry = namedtuple("Entry", "size attributes born")
LeaseBreak = namedtuple("LeaseBreak", "epoch needs_ack key held to")


def pack(layout, *values):
    return struct.pack("<" + layout, *values)


def unpack(layout, data, at=0):
    return struct.unpack_from("<" + layout, data, at)


def utf16(text):
    return text.encode("utf-16-le", "surrogatepass")


def padded(data, unit=8):
    return data + bytes(-len(data) % unit)


def charge_for(size):
    return max(1, -(-size // 65536))


def id_of(handle):
    return getattr(handle, "id", handle)


def chain(entries, unit):
    """Links entries, each of which lacks the offset of the next at its start."""
    *others, last = [bytes(4) + entry for entry in entries] or [b""]
    others = [padded(entry, unit) for entry in others]
    return b"".join(pack("I", len(entry)) + entry[4:] for entry in others) + last


def unchain(data):
    while data:
        size = unpack("I", data)[0] or len(data)
        yield data[:size]
        data = data[size:]


def text_in(entry, size_at, text_at):
    return entry[text_at:text_at + unpack("I", entry, size_at)[0]].decode("utf-16-le")


def output(body):
    offset, size = unpack("HI", body, 2)
    assert offset - 64 + size <= len(body)
    return body[offset - 64:][:size]


def opened(body):
    oplock, born, modified, size, attributes, file, at, length = unpack("2xB5xQ8xQ16xQI4x16sII",
                                                                        body)
    contexts = {context[16:20]: context[24:] for context in unchain(body[at - 64:][:length])}
    lease = unpack("I", contexts[b"RqLs"], 16)[0] if b"RqLs" in contexts else None
    disk_id = contexts[b"QFid"][:8] if b"QFid" in contexts else None
    return Opened(file, oplock, born, modified, size, attributes, lease, disk_id)


def entries(body):
    return {text_in(entry, 60, 64): Entry(*unpack("Q8xI", entry, 40), *unpack("Q", entry, 8))
            for entry in unchain(output(body))}


def changes(body):
    return [(unpack("I", entry, 4)[0], text_in(entry, 8, 12)) for entry in unchain(output(body))]


def ea_list(**values):
    return chain([pack("BBH", 0, len(name), len(value)) + name.encode() + b"\0" + value
                  for name, value in values.items()], 4)


def link_data(text):
    name = utf16(text)
    return pack("I6HI", SYMLINK_TAG, 12 + 2 * len(name), 0, 0, len(name), len(name), len(name),
                1) + 2 * name


def related(*requests):
    return [requests[0], *(request._replace(related=True) for request in requests[1:])]


class Op:
    """A namespace of request builders. No body has a byte to spare."""

    def negotiate(guid=None):
        contexts = (padded(pack("HH4x3H", 1, 38, 1, 32, 1) + os.urandom(32))
                    + pack("HH4x2H", 2, 4, 1, 2))  # SHA-512, and AES-128-GCM
        start = pack("3H2xI16sIH2xH", 36, 1, 1, 0x7F, guid or os.urandom(16), 104, 2, 0x311)
        return Request(NEGOTIATE, padded(start) + contexts)

    def session_setup(token):
        return Request(SESSION_SETUP, pack("HBB8xHH8x", 25, 0, 1, 88, len(token)) + token)

    def logoff():
        return Request(LOGOFF, pack("I", 4))

    def tree_connect(share):
        path = utf16("\\\\127.0.0.1\\" + share)
        return Request(TREE_CONNECT, pack("H2xHH", 9, 72, len(path)) + path)

    def tree_disconnect():
        return Request(TREE_DISCONNECT, pack("I", 4))

    def create(path, disposition=OPEN_IF, access=ALL_RIGHTS, share=7, options=0, oplock=0,
               lease=None, key=b"key", eas=None, ask_disk_id=False):
        contexts = {b"ExtA": eas} if eas else {}
        if ask_disk_id:
            contexts[b"QFid"] = b""
        if lease is not None:
            oplock, contexts[b"RqLs"] = LEASE, pack("16sI32x", key, lease)
        contexts = chain([pack("HH2xHI4s4x", 16, 4, 24, len(data), tag) + data
                          for tag, data in contexts.items()], 8)
        name = utf16(path)
        buffer = padded(name) + contexts if contexts else name or b"\0"
        return Request(CREATE, pack(
            "HxBI16x5IHHII", 57, oplock, 2, access, 0, share, disposition, options, 120, len(name),
            120 + len(padded(name)) if contexts else 0, len(contexts)) + buffer, opened,
            charge=charge_for(len(buffer)))

    def close(handle):
        return Request(CLOSE, pack("H6x16s", 24, id_of(handle)))

    def flush(handle):
        return Request(FLUSH, pack("H6x16s", 24, id_of(handle)))

    def read(handle, offset=0, size=65536, least=0):
        body = pack("H2xIQ16sI12x", 49, size, offset, id_of(handle), least)
        return Request(READ, body, output, charge=charge_for(size))

    def write(handle, offset, data):
        return Request(WRITE, pack("HHIQ16s16x", 49, 112, len(data), offset, id_of(handle)) + data)

    def lock(handle, offset, length, flags=EXCLUSIVE | AT_ONCE):
        return Request(LOCK, pack("HH4x16sQQI4x", 48, 1, id_of(handle), offset, length, flags))

    def ioctl(handle, code, data=b""):
        body = pack("H2xI16sII12xII4x", 57, code, id_of(handle), 120, len(data), 4096, 1) + data
        return Request(IOCTL, body, lambda body: body[48:48 + unpack("I", body, 36)[0]])

    def echo():
        return Request(ECHO, pack("I", 4))

    def query_directory(handle, pattern="*", restart=True, room=65536):
        pattern = utf16(pattern)
        body = pack("HBB4x16sHHI", 33, 1, restart, id_of(handle), 96, len(pattern), room) + pattern
        return Request(QUERY_DIRECTORY, body, entries)

    def notify(handle, kinds=FILE_NAMES | DIRECTORY_NAMES, recursive=False, room=4096):
        body = pack("HHI16sI4x", 32, recursive, room, id_of(handle), kinds)
        return Request(CHANGE_NOTIFY, body, changes)

    def query(handle, number, data=b"", kind=1, parts=0):
        body = pack("HBBIH2xII4x16s", 41, kind, number, 65536, 104, len(data), parts, id_of(handle))
        return Request(QUERY_INFO, body + data, output)

    def set(handle, number, data, kind=1, parts=0):
        body = pack("HBBIH2xI16s", 33, kind, number, len(data), 96, parts, id_of(handle))
        return Request(SET_INFO, body + data, charge=charge_for(len(data)))

    def rename(handle, path, replace=False):
        return Op.set(handle, RENAME, pack("B15xI", replace, len(utf16(path))) + utf16(path))

    def link(handle, path, replace=False):
        return Op.set(handle, LINK, pack("B15xI", replace, len(utf16(path))) + utf16(path))

    def ack_oplock(handle, level=0):
        return Request(BREAK, pack("HB5x16s", 24, level, id_of(handle)))

    def ack_lease(key, keep):
        return Request(BREAK, pack("H6x16sI8x", 36, key, keep))


def first_token():
    """Returns NTLM's NEGOTIATE, and the same in SPNEGO."""
    message = ntlm.getNTLMSSPType1(signingRequired=True)
    token = spnego.SPNEGO_NegTokenInit()
    token["MechTypes"] = [spnego.TypesMech["NTLMSSP - Microsoft NTLM Security Support Provider"]]
    token["MechToken"] = message.getData()
    return message, token.getData()


class Connection:
    """Frames, and the steps of a login. `protection` is that of the requests from then on."""

    def __init__(self, server):
        self.socket = socket.create_connection(("127.0.0.1", server.smb_port), PATIENCE)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.protection = "plain"
        self.next_id = self.session = self.tree = 0
        self.credits_wanted = 8
        self.preauth, self.keys = bytes(64), {}
        self.requests, self.replies, self.pending, self.breaks = {}, {}, {}, deque()
        self.last_sent = self.last_received = None

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.hang_up()

    def __getattr__(self, name):
        build = getattr(Op, name)
        return lambda *arguments, **named: self.run(build(*arguments, **named))

    def hang_up(self):
        self.socket.close()

    def signature(self, message):
        blank = message[:48] + bytes(16) + message[64:]
        return CMAC.new(self.keys["Signing"], blank, ciphermod=AES).digest()

    def message(self, request, is_last=True, cancels=None):
        """One member of a frame, signed if that is the protection."""
        flags = IS_RELATED * request.related | IS_SIGNED * (self.protection == "signed")
        body = request.body if is_last else padded(request.body)
        number, route = self.next_id, self.tree << 32
        if cancels is None:
            self.requests[number] = request
            self.next_id += request.charge
        else:
            number, route, flags = cancels, self.pending[cancels], flags | IS_ASYNC
        message = HEADER.pack(b"\xfeSMB", 64, request.charge, 0, request.command,
                              self.credits_wanted, flags, 0 if is_last else 64 + len(body), number,
                              route, self.session, b"")
        message += body
        if flags & IS_SIGNED:
            message = message[:48] + self.signature(message) + message[64:]
        self.last_sent = message
        return message

    def seal(self, frame, size=None):
        nonce = os.urandom(12)
        rest = pack("16sI2xHQ", nonce, len(frame) if size is None else size, 1, self.session)
        cipher = AES.new(self.keys["C2SCipher"], AES.MODE_GCM, nonce).update(rest)
        secret, tag = cipher.encrypt_and_digest(frame)
        return b"\xfdSMB" + tag + rest + secret

    def send_bytes(self, data):
        try:
            self.socket.sendall(data)
        except ConnectionError as error:
            raise Disconnected from error

    def send_frame(self, frame):
        if self.protection == "sealed":
            frame = self.seal(frame)
        self.send_bytes(len(frame).to_bytes(4, "big") + frame)

    def send(self, *requests):
        """Sends one frame, and returns the message ids."""
        first = self.next_id
        self.send_frame(b"".join(self.message(request, at == len(requests))
                                 for at, request in enumerate(requests, 1)))
        return [number for number in range(first, self.next_id) if number in self.requests]

    def pipeline(self, *requests):
        """Sends a frame for each, without waiting for replies, and returns the message ids."""
        return [number for request in requests for number in self.send(request)]

    def get_all_credits(self):
        """A request of more than 64 KiB needs several."""
        self.credits_wanted = 8192
        self.echo()

    def cancel(self, number):
        self.send_frame(self.message(Request(CANCEL, pack("I", 4)), cancels=number))

    def _receive_bytes(self, size):
        data = bytearray()
        while len(data) < size:
            try:
                piece = self.socket.recv(size - len(data))
            except ConnectionError as error:
                raise Disconnected from error
            if not piece:
                raise Disconnected
            data += piece
        return bytes(data)

    def receive(self):
        """Files the members of the next frame under replies, pending or breaks."""
        frame = self._receive_bytes(int.from_bytes(self._receive_bytes(4), "big"))
        is_sealed = frame.startswith(b"\xfdSMB")
        if is_sealed:
            cipher = AES.new(self.keys["S2CCipher"], AES.MODE_GCM, frame[20:32])
            frame = cipher.update(frame[20:52]).decrypt_and_verify(frame[52:], frame[4:20])
        while frame:
            size = unpack("I", frame, 20)[0]
            assert size % 8 == 0
            self._file(frame[:size or None], is_sealed)
            frame = frame[size:] if size else b""

    def _file(self, message, is_sealed):
        magic, _, _, code, _, _, flags, _, number, route, session, mac = HEADER.unpack(message[:64])
        assert magic == b"\xfeSMB" and len(message) >= 64 + (unpack("H", message, 64)[0] & ~1)
        if flags & IS_SIGNED and self.keys:
            assert mac == self.signature(message)
        status = nt_errors.ERROR_MESSAGES.get(code, [hex(code)])[0].removeprefix("STATUS_")
        protection = "sealed" if is_sealed else "signed" if flags & IS_SIGNED else "plain"
        self.last_received = message
        if number == 2**64 - 1:
            self.breaks.append(message[64:])
        elif status == "PENDING":
            assert number not in self.pending
            self.pending[number] = route
        else:
            assert number in self.requests and number not in self.replies
            self.replies[number] = Reply(status if code else "ok", message[64:], session, route,
                                         protection)

    def reply(self, number):
        while number not in self.replies:
            self.receive()
        del self.requests[number]
        return self.replies.pop(number)

    def result(self, number):
        decode, reply = self.requests[number].decode, self.reply(number)
        if reply.status != "ok":
            raise Refused(reply.status)
        return decode(reply.body)

    def exchange(self, request):
        return self.reply(*self.send(request))

    def run(self, request):
        return self.result(*self.send(request))

    def statuses(self, *requests):
        return [self.reply(number).status for number in self.send(*requests)]

    def has_to_wait(self, number):
        while number not in self.pending and number not in self.replies:
            self.receive()
        return number not in self.replies

    def park(self, request):
        """Sends a request that must wait, and returns its id once the server has said so."""
        [number] = self.send(request)
        assert self.has_to_wait(number), f"it did not wait: {self.reply(number)}"
        return number

    def lease_break(self):
        while not self.breaks:
            self.receive()
        return LeaseBreak(*unpack("2xHI16sII", self.breaks.popleft()))

    def wait_for_end(self):
        """Reads until the server closes the connection."""
        try:
            while True:
                self.receive()
        except Disconnected:
            self.hang_up()

    def _hash(self, *messages):
        for message in messages:
            self.preauth = hashlib.sha512(self.preauth + message).digest()

    def agree_on_dialect(self, guid=None):
        self.negotiate(guid)
        self._hash(self.last_sent, self.last_received)
        return self

    def begin_login(self, user, password):
        """Returns the token that ends the login, and the session key."""
        first, token = first_token()
        reply = self.exchange(Op.session_setup(token))
        assert reply.status == "MORE_PROCESSING_REQUIRED"
        self.session = reply.session
        self._hash(self.last_sent, self.last_received)
        challenge = spnego.SPNEGO_NegTokenResp(reply.body[8:])["ResponseToken"]
        last, key = ntlm.getNTLMSSPType3(first, challenge, user, password, "")
        token = spnego.SPNEGO_NegTokenResp()
        token["ResponseToken"] = last.getData()
        return token.getData(), key

    def end_login(self, token, key):
        self.is_guest = unpack("H", self.session_setup(token), 2)[0] & 1
        self._hash(self.last_sent)
        if self.is_guest:
            return
        for name in "Signing", "C2SCipher", "S2CCipher":
            text = b"\0\0\0\1SMB" + name.encode() + b"Key\0\0" + self.preauth + b"\0\0\0\x80"
            self.keys[name] = hmac.digest(key, text, "sha256")[:16]
        assert self.last_received[48:64] == self.signature(self.last_received)

    def attach(self, share):
        """3.1.1 wants this one request signed at least."""
        usual = self.protection
        if usual == "plain" and self.keys:
            self.protection = "signed"
        reply = self.exchange(Op.tree_connect(share))
        self.protection = usual
        if reply.status != "ok":
            raise Refused(reply.status)
        self.tree = reply.route >> 32


class Client(Connection):
    """A session with a tree. By default, that of the server's account in its share."""

    def __init__(self, server, user=None, password=None, share=None, protection="signed",
                 guid=None):
        super().__init__(server)
        try:
            self.agree_on_dialect(guid)
            self.end_login(*self.begin_login(user or server.user, password or server.password))
            self.protection = protection
            self.attach(share or server.share)
        except BaseException:
            self.hang_up()
            raise

    def get(self, path):
        file = self.create(path, OPEN, READING)
        data = b"".join(self.read(file, at) for at in range(0, file.size, 65536))
        self.close(file)
        return data

    def put(self, path, data):
        file = self.create(path, OVERWRITE_IF)
        for at in range(0, len(data), 65536):
            self.write(file, at, data[at:at + 65536])
        self.close(file)

    def delete(self, path, options=0):
        self.close(self.create(path, OPEN, DELETING, options=DELETE_ON_CLOSE | options))

    def list(self, path="", pattern="*"):
        """As much as fits in one reply, less the two dots."""
        folder = self.create(path, OPEN, READING, options=DIRECTORY)
        found = self.query_directory(folder, pattern)
        self.close(folder)
        return {name: entry for name, entry in found.items() if name not in (".", "..")}
