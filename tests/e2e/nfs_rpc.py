"""ONC RPC over TCP, written from RFC 5531, and what the NFS clients of both versions share.

nfs3.Op and nfs4.Op spell what both versions can do in the same way, so one test can serve both.
A failure raises Refused, with the name of the RPC error or the NFS status, less its prefix.
"""

import itertools
import os
import socket
from collections import namedtuple

import native
from harness import PATIENCE
from native import LAST_FRAGMENT, Disconnected, Refused, opaque, pack, record

NFS, MOUNT = 100003, 100005
AUTH_NONE, AUTH_SYS = 0, 1
MAX_DATA = 1 << 20
NOBODY = 65534

FILE, DIRECTORY, BLOCK_DEVICE, CHARACTER_DEVICE, SYMLINK, SOCKET, FIFO = range(1, 8)
UNSTABLE, DATA_SYNC, FILE_SYNC = range(3)
UNCHECKED, GUARDED, EXCLUSIVE = range(3)
MAY_READ, MAY_LOOK_UP, MAY_MODIFY, MAY_EXTEND, MAY_DELETE, MAY_EXECUTE = (1 << n for n in range(6))
NOW = object()  # for a time that is set: the server's

ACCEPTANCES = "ok PROG_UNAVAIL PROG_MISMATCH PROC_UNAVAIL GARBAGE_ARGS SYSTEM_ERR".split()
AUTH_ERRORS = "- AUTH_BADCRED AUTH_REJECTEDCRED AUTH_BADVERF AUTH_REJECTEDVERF AUTH_TOOWEAK".split()

# Version 3 spells ACCESS with one S.
ERRNOS = {0: "ok", 1: "PERM", 2: "NOENT", 5: "IO", 6: "NXIO", 13: "ACCESS", 17: "EXIST", 18: "XDEV",
          19: "NODEV", 20: "NOTDIR", 21: "ISDIR", 22: "INVAL", 27: "FBIG", 28: "NOSPC", 30: "ROFS",
          31: "MLINK", 63: "NAMETOOLONG", 66: "NOTEMPTY", 69: "DQUOT", 70: "STALE"}

Read = namedtuple("Read", "data eof")
Entry = namedtuple("Entry", "name cookie fileid attr handle", defaults=(None, None))
Page = namedtuple("Page", "verifier entries eof")

# No two connections share an xid by chance, which a cache of replies would take for a resend.
xids = itertools.count(1)


def auth_sys(uid, gid, groups=(), machine="test"):
    """The body of a credential."""
    return (pack("I", 0) + opaque(machine)
            + pack(f"{3 + len(groups)}I", uid, gid, len(groups), *groups))


def user(uid, gid=None, groups=()):
    """A credential."""
    return pack("I", AUTH_SYS) + opaque(auth_sys(uid, uid if gid is None else gid, groups))


ANONYMOUS = pack("2I", AUTH_NONE, 0)
MYSELF = user(os.geteuid(), os.getegid())


def handle_of(file):
    return getattr(file, "handle", file)


def pack_handle(file):
    return opaque(handle_of(file))


def pack_call(xid, program, version, procedure, body=b"", credential=MYSELF, rpc_version=2):
    header = pack("6I", xid, 0, rpc_version, program, version, procedure)
    return header + credential + ANONYMOUS + body


class Reader(native.Reader):
    def hyper(self):
        return self.take("Q")[0]

    def flag(self):
        value = self.number()
        assert value in (0, 1)
        return bool(value)

    def verifier(self):
        return self.take("8s")[0]

    def optional(self, read):
        return read() if self.flag() else None

    def array(self, read):
        return [read() for _ in range(self.number())]

    def linked(self, read):
        items = []
        while self.flag():
            items.append(read())
        return items

    def rest(self):
        return self.data[self.at:]


class Connection:
    """Records and RPC, from the address `source`. For one thread at a time."""

    def __init__(self, server, credential=MYSELF, source="127.0.0.1", source_port=0):
        self.server, self.credential, self.source = server, credential, (source, source_port)
        self.socket = None
        self.reconnect()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.hang_up()

    def hang_up(self):
        if self.socket:
            self.socket.close()

    def reconnect(self):
        self.hang_up()
        self.answers = {}
        self.socket = socket.create_connection(("127.0.0.1", self.server.nfs_port), PATIENCE,
                                               self.source)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def send_bytes(self, data):
        try:
            self.socket.sendall(data)
        except ConnectionError as error:
            raise Disconnected from error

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
        """Files the next message under answers, or gives it to on_call."""
        data, mark = b"", 0
        while not mark & LAST_FRAGMENT:
            mark = Reader(self._receive_bytes(4)).number()
            data += self._receive_bytes(mark & ~LAST_FRAGMENT)
        message = Reader(data)
        xid, is_reply = message.take("2I")
        if is_reply:
            self.answers.setdefault(xid, []).append(message.rest())
        else:
            self.on_call(xid, message)

    def on_call(self, xid, message):
        raise AssertionError("a call came, without a back channel")

    def start_call(self, program, version, procedure, body=b"", xid=None, **header):
        xid = xid or next(xids)
        header.setdefault("credential", self.credential)
        self.send_bytes(record(pack_call(xid, program, version, procedure, body, **header)))
        return xid

    def outcome(self, xid):
        """Returns "ok" or the name of the RPC error, and the bytes that follow it."""
        while not self.answers.get(xid):
            self.receive()
        message = Reader(self.answers[xid].pop(0))
        if not self.answers[xid]:
            del self.answers[xid]
        if message.flag():
            name = AUTH_ERRORS[message.number()] if message.flag() else "RPC_MISMATCH"
        else:
            assert message.take("2I") == (AUTH_NONE, 0)
            name = ACCEPTANCES[message.number()]
        return name, message.rest()

    def answer(self, xid):
        name, body = self.outcome(xid)
        if name != "ok":
            raise Refused(name)
        return body

    def call(self, *arguments, **options):
        return self.answer(self.start_call(*arguments, **options))

    def null(self):
        return self.call(NFS, 3, 0)

    def wait_for_end(self):
        """Reads until the server closes the connection."""
        try:
            while True:
                self.receive()
        except Disconnected:
            self.hang_up()


class Client(Connection):
    """Has each of its `Op`'s builders as a method that runs it alone."""

    def __getattr__(self, name):
        build = getattr(self.Op, name)
        return lambda *arguments, **named: self.run(build(*arguments, **named))

    def run(self, *requests, **options):
        return self.result(self.send(*requests, **options))

    def status(self, *requests, **options):
        return self.reply(self.send(*requests, **options)).status

    def is_waiting(self, sent):
        self.null()
        return sent.xid not in self.answers

    def find(self, path):
        """The handle of a path in the share."""
        handle = self.root
        for name in path.split("/"):
            handle = handle_of(self.lookup(handle, name))
        return handle

    def put(self, path, data=b"text", mode=0o644):
        """Makes a file as a local program would, and returns its handle."""
        (self.server.root / path).write_bytes(data)
        (self.server.root / path).chmod(mode)
        return self.find(path)

    def pages(self, directory, **options):
        page = self.readdir(directory, **options)
        yield page
        while not page.eof:
            page = self.readdir(directory, page.entries[-1].cookie, page.verifier, **options)
            yield page

    def names(self, directory, **options):
        """Sorted, and less the two dots."""
        return sorted(entry.name for page in self.pages(directory, **options)
                      for entry in page.entries if entry.name not in (".", ".."))
