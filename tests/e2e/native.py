"""A client of the native protocol, written from proto/tenure.x and sharing no code with tenured.

It caches nothing, renews nothing and answers no notice unless told to. `Op` builds steps for
chains; `Client` also has each of them as a method that runs it alone.
"""

import hashlib
import os
import socket
import ssl
import struct
from collections import deque, namedtuple

from harness import PATIENCE

PROGRAM, CALLBACK_PROGRAM = 0x2054454E, 0x2054454F
NULL, LOGIN, RUN, RENEW, CANCEL, LOGOFF, SHARES = range(7)
LAST_FRAGMENT = 1 << 31
MAX_DATA, MAX_RECORD, MAX_LOGIN_RECORD, MAX_STEPS = 1048576, 1441792, 4096, 32
SLOTS, FIRST_RECOVERY_SLOT, ALL_SLOTS = 64, 80, 88
MAX_SET, TICKET_SIZE, FOREVER = 256, 16, 2**31 - 1
RESUMES, RECLAIMS = 1, 2
IN_GRACE, REMEMBERED = 1, 2

NONE, LEVEL2, READ_HANDLE, LEVEL1, BATCH = 0, 1, 3, 5, 7
READ, WRITE, DELETE, ALL = 1, 2, 4, 7
OPEN, CREATE, OPEN_IF, OVERWRITE, OVERWRITE_IF, SUPERSEDE = range(6)
OPENED, CREATED, OVERWRITTEN, SUPERSEDED = range(4)
ANY, FILE, DIRECTORY = range(3)
COMPLETE_IF_OPLOCKED, DELETE_ON_CLOSE, TEMPORARY, PLAIN_OPLOCK = 1, 2, 4, 8
LASTING, UNDER_GRANT = 16, 32
BREAK_IN_PROGRESS, GRANT_IS_BREAKING, NAME_IS_COVERED, SIZE_MAY_LAG = 1, 2, 4, 8
HAS_CONTENTS, HAS_LOCKS, CHANGED_MEANWHILE, UNBACKED = 16, 32, 64, 128
UNLOCK, SHARED, EXCLUSIVE, UNLOCK_ALL = range(4)
POSIX, WHOLE_FILE, WINDOWS, UNIT = range(4)
ADDED, REMOVED, MODIFIED, RENAMED_FROM, RENAMED_TO = range(1, 6)
RESIZE, ALLOCATE, RESERVE, PUNCH = range(4)
XATTR_ANY, XATTR_NEW, XATTR_EXISTING = range(3)
BREAK, REVOKED, ASK_SIZE, CLOSED = range(4)

STATUSES = """ok not-found path-not-found exists access-denied read-only not-a-directory
    is-a-directory not-empty name-too-long symlink outside-share cross-device disk-full
    quota-exceeded too-big io-error invalid unsupported no-memory too-many-open too-many-links
    no-xattr range stale bad-handle sharing-violation batch-break-underway delete-pending no-break
    revoked changed cancelled busy login-failed no-share overdue protocol-error in-use
    locked not-locked cannot-delete timed-out deadlock lapsed uncertain share-gone""".split()

# Times are in nanoseconds.
Id = namedtuple("Id", "filesystem inode generation")
Attr = namedtuple(
    "Attr", "id mode links uid gid size allocated version accessed modified changed born")
Opened = namedtuple("Opened", "handle action flags rights sequence term attr")
Written = namedtuple("Written", "offset attr")
Copied = namedtuple("Copied", "length attr")
Entry = namedtuple("Entry", "name size_may_lag rights sequence attr")
Page = namedtuple("Page", "entries cookie finished term")
Renamed = namedtuple("Renamed", "moved replaced")
Acquired = namedtuple("Acquired", "flags rights sequence term attr data")
Lock = namedtuple("Lock", "owner kind offset length rules pid party")
Named = namedtuple("Named", "handle id count")
Semaphore = namedtuple("Semaphore", "count value opens waiting")
Changes = namedtuple("Changes", "data overflowed")
Space = namedtuple("Space", "total_bytes free_bytes available_bytes total_files free_files")
Notice = namedtuple("Notice", "kind file key sequence held to needs_answer")
Session = namedtuple("Session", "features id lease_ms term may_write boot_verifier ticket flags")
Return = namedtuple("Return", "ticket id boot_verifier term notices_heard")
Reply = namedtuple("Reply", "status results")

# A target is a path, a Name, an Id, an Opened, a Named, a handle's number or JUST_OPENED.
Name = namedtuple("Name", "path base follow", defaults=(None, False))
JUST_OPENED = object()

# `decode` reads the result. If it is None, the result is a length of the reply's data; so is
# a field called `data`.
Step = namedtuple("Step", "op encoded decode data")


class Refused(Exception):
    def __init__(self, status):
        super().__init__(status)
        self.status = status


class Disconnected(Exception):
    pass


class refused:
    """`with refused("exists"):` asserts that the block is refused, with one of these statuses."""

    def __init__(self, *statuses):
        self.statuses = statuses

    def __enter__(self):
        pass

    def __exit__(self, kind, error, traceback):
        assert kind is not None, f"expected {self.statuses}, but it succeeded"
        return kind is Refused and error.status in self.statuses


def pack(layout, *values):
    return struct.pack(">" + layout, *values)


def opaque(value):
    value = os.fsencode(value)
    return pack("I", len(value)) + value + bytes(-len(value) % 4)


def pack_time(nanoseconds):
    return pack("qI", *divmod(nanoseconds or 0, 10**9))


def pack_name(name):
    if isinstance(name, Id):
        name = Name("", name)
    elif not isinstance(name, Name):
        name = Name(name)
    base = pack("I3Q", 1, *name.base) if name.base else pack("I", 0)
    return base + opaque(name.path) + pack("I", name.follow)


def pack_target(target):
    if target is None or target is JUST_OPENED:
        return pack("I", 0 if target is None else 3)
    if isinstance(target, (Opened, Named, int)):
        return pack("IQ", 2, getattr(target, "handle", target))
    return pack("I", 1) + pack_name(target)


def pack_call(xid, procedure, body=b"", program=PROGRAM, version=1):
    return pack("10I", xid, 0, 2, program, version, procedure, 0, 0, 0, 0) + body


def pack_login(user, password, share, features=0, returns=None):
    returns = pack(f"I{TICKET_SIZE}s2QIQ", 1, *returns) if returns else pack("I", 0)
    return pack("Q", features) + opaque(user) + opaque(password) + opaque(share) + returns


def pack_request(steps, slot=0, key=0, serial=0, term=0):
    return (pack("IQIQI", slot, serial, term, key, len(steps))
            + b"".join(step.encoded for step in steps)
            + opaque(b"".join(step.data for step in steps)))


def pack_lock(kind, offset=0, length=0, owner=1, rules=POSIX, pid=0, party=0):
    return pack("QI2Q2IQ", owner, kind, offset, length, rules, pid, party)


def member(handle, *arguments, **options):
    """One of a set, with pack_lock's arguments."""
    return pack("Q", getattr(handle, "handle", handle)) + pack_lock(*arguments, **options)


def record(message):
    return pack("I", LAST_FRAGMENT | len(message)) + message


class Reader:
    def __init__(self, data):
        self.data, self.at = data, 0

    def take(self, layout):
        values = struct.unpack_from(">" + layout, self.data, self.at)
        self.at += struct.calcsize(">" + layout)
        return values

    def number(self):
        return self.take("I")[0]

    def opaque(self):
        size = self.number()
        return self.take(f"{size}s{-size % 4}x")[0]

    def text(self):
        return os.fsdecode(self.opaque())

    def nothing(self):
        return None

    def id(self):
        return Id(*self.take("3Q"))

    def time(self):
        seconds, nanoseconds = self.take("qI")
        return seconds * 10**9 + nanoseconds

    def attr(self):
        return Attr(self.id(), *self.take("4I3Q"), *(self.time() for _ in range(4)))

    def opened(self):
        return Opened(*self.take("Q3IQI"), self.attr())

    def written(self):
        return Written(*self.take("Q"), self.attr())

    def copied(self):
        return Copied(*self.take("Q"), self.attr())

    def extents(self):
        return [self.take("2Q") for _ in range(self.number())]

    def page(self):
        entries = [Entry(self.text(), *self.take("2IQ"), self.attr()) for _ in range(self.number())]
        return Page(entries, *self.take("Q2I"))

    def renamed(self):
        return Renamed(self.attr(), self.attr() if self.number() else None)

    def acquired(self):
        return Acquired(*self.take("2IQI"), self.attr(), self.number())

    def lock(self):
        return Lock(*self.take("QI2Q2IQ"))

    def named(self):
        return Named(*self.take("Q"), self.id(), self.number())

    def semaphore(self):
        return Semaphore(*self.take("4I"))

    def session(self):
        return Session(*self.take(f"2Q3IQ{TICKET_SIZE}sI"))

    def changes(self):
        return Changes(*self.take("2I"))

    def fill(self, step, result):
        """Replaces a result's length by that much of this data."""
        if hasattr(result, "data"):
            return result._replace(data=self.take(f"{result.data}s")[0])
        return result if step.decode else self.take(f"{result}s")[0]

    def space(self):
        return Space(*self.take("5Q"))

    def reply(self, steps):
        status, results = STATUSES[self.number()], []
        for step in steps[:self.number()]:
            assert self.number() == step.op
            results.append((step.decode or Reader.number)(self))
        data = Reader(self.opaque())
        results = [data.fill(step, result) for step, result in zip(steps, results)]
        assert self.at == len(self.data) and data.at == len(data.data)
        assert (status == "ok") == (len(results) == len(steps))
        return Reply(status, results)


def step(op, target, arguments=b"", decode=Reader.nothing, data=b""):
    return Step(op, pack_target(target) + pack("I", op) + arguments, decode, data)


class Op:
    """A namespace of step builders."""

    def open(name, access=READ | WRITE, share=ALL, disposition=OPEN_IF, kind=ANY, mode=0o644,
             rights=NONE, flags=0):
        arguments = pack("7I", access, share, disposition, kind, mode, rights, flags)
        return step(0, name, arguments, Reader.opened)

    def close(handle):
        return step(1, handle)

    def read(target, offset=0, length=4096):
        return step(2, target, pack("2Q", offset, length), None)

    def write(target, offset, data, append=False, write_back=0, if_version=0, modified=None):
        arguments = pack("Q2I2QI", offset, len(data), append, write_back, if_version,
                         modified is not None) + pack_time(modified)
        return step(3, target, arguments, Reader.written, data)

    def flush(target):
        return step(4, target)

    def change_space(target, change, offset, length=0):
        return step(5, target, pack("I2Q", change, offset, length), Reader.attr)

    def extents(target, offset=0):
        return step(6, target, pack("Q", offset), Reader.extents)

    def copy(source, offset, length, target, to_offset):
        arguments = pack_target(source) + pack("3Q", offset, length, to_offset)
        return step(7, target, arguments, Reader.copied)

    def stat(target):
        return step(8, target, decode=Reader.attr)

    def set_attr(target, mode=None, accessed=None, modified=None, flags=0):
        flags |= (mode is not None) | (accessed is not None) << 1 | (modified is not None) << 2
        arguments = pack("2I", flags, mode or 0) + pack_time(accessed) + pack_time(modified)
        return step(9, target, arguments, Reader.attr)

    def list(target, pattern="", cookie=0, room=65536, with_grants=False):
        arguments = opaque(pattern) + pack("Q2I", cookie, room, with_grants)
        return step(10, target, arguments, Reader.page)

    def mkdir(name, mode=0o755):
        return step(11, name, pack("I", mode), Reader.attr)

    def symlink(name, text):
        return step(12, name, opaque(text), Reader.attr)

    def readlink(target):
        return step(13, target, decode=Reader.text)

    def link(target, name):
        return step(14, target, pack_name(name))

    def remove(name, kind=ANY):
        return step(15, name, pack("I", kind), Reader.attr)

    def rename(target, to, replace=False):
        return step(16, target, pack_name(to) + pack("I", replace), Reader.renamed)

    def set_delete_pending(handle, pending=True):
        return step(17, handle, pack("I", pending))

    def get_xattr(target, name, room=4096):
        return step(18, target, opaque(name) + pack("2I", room, 0), None)

    def set_xattr(target, name, value, disposition=XATTR_ANY):
        return step(19, target, opaque(name) + pack("2I", len(value), disposition), data=value)

    def list_xattrs(target, room=4096):
        return step(20, target, opaque("") + pack("2I", room, 0), None)

    def remove_xattr(target, name):
        return step(21, target, opaque(name) + pack("2I", 0, 0))

    def space(target):
        return step(22, target, decode=Reader.space)

    def ack(notice, keep=None, close_pending=False):
        keep = notice.to if keep is None else keep
        return step(23, None, pack("4Q2I", *notice.file, notice.sequence, keep, close_pending))

    def report_size(notice, size=None, modified=0):
        arguments = pack("3QIQ", *notice.file, size is not None, size or 0)
        return step(24, None, arguments + pack_time(modified))

    def await_breaks(handle):
        return step(25, handle)

    def acquire(target, rights=READ_HANDLE, waits=False, room=0):
        return step(26, target, pack("3I", rights, waits, room), Reader.acquired)

    def release(file, sequence):
        return step(27, None, pack("4Q", *file, sequence))

    def mknod(name, mode):
        return step(28, name, pack("I", mode), Reader.attr)

    def lock(handle, *arguments, wait_ms=0, **options):
        return step(29, handle, pack_lock(*arguments, **options) + pack("I", wait_ms))

    def test_lock(handle, *arguments, **options):
        return step(30, handle, pack_lock(*arguments, **options), Reader.lock)

    def watch(handle, recursive=False, waits=True, room=4096):
        return step(31, handle, pack("3I", recursive, waits, room), Reader.changes)

    def lock_set(*members, wait_ms=0, were_kept=False):
        arguments = pack("I", len(members)) + b"".join(members) + pack("2I", wait_ms, were_kept)
        return step(32, None, arguments)

    def open_name(name, count=0, reclaims=0):
        return step(33, None, opaque(name) + pack("IQ", count, reclaims), Reader.named)

    def examine(handle):
        return step(34, handle, decode=Reader.semaphore)

    def commit(target, whole_filesystem=False):
        return step(35, target, pack("I", whole_filesystem))

    def reclaim(target, file, handle=0, access=READ | WRITE, share=ALL, rights=NONE, version=0):
        arguments = pack("4Q3IQ", *file, handle, access, share, rights, version)
        return step(36, target, arguments, Reader.opened)

    def resend(target, offset, data, true_at):
        return step(37, target, pack("QIq", offset, len(data), true_at), data=data)

    def reclaimed():
        return step(38, None)


class Connection:
    """Records and RPC, by TLS or with `local` by the Unix socket. For one thread at a time."""

    def __init__(self, server, local=False, alpn="tenure"):
        self.socket = socket.socket(socket.AF_UNIX if local else socket.AF_INET)
        self.socket.settimeout(PATIENCE)
        if local:
            self.socket.connect(str(server.state / "tenure.sock"))
        else:
            self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.socket.connect(("127.0.0.1", server.port))
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
            context.set_alpn_protocols([alpn])
            self.socket = context.wrap_socket(self.socket)
            assert hashlib.sha256(self.socket.getpeercert(True)).hexdigest() == server.fingerprint
        self.last_xid = 0
        self.answers, self.parked, self.notices = {}, set(), deque()
        self.said_goodbye = False

    def hang_up(self):
        self.socket.close()

    def send_bytes(self, data):
        try:
            self.socket.sendall(data)
        except (ConnectionError, ssl.SSLError) as error:
            raise Disconnected from error

    def _receive_bytes(self, size):
        data = bytearray()
        while len(data) < size:
            try:
                piece = self.socket.recv(size - len(data))
            except (ConnectionError, ssl.SSLError) as error:
                raise Disconnected from error
            if not piece:
                raise Disconnected
            data += piece
        return bytes(data)

    def receive(self):
        """Files the next message under answers, parked or notices."""
        mark = Reader(self._receive_bytes(4)).number()
        assert mark & LAST_FRAGMENT and mark - LAST_FRAGMENT <= MAX_RECORD
        message = Reader(self._receive_bytes(mark - LAST_FRAGMENT))
        xid, is_reply = message.take("2I")
        if is_reply:
            assert message.take("3I") == (0, 0, 0)
            self.answers[xid] = message
            return
        _, program, version, procedure = message.take("4I16x")
        assert (program, version) == (CALLBACK_PROGRAM, 1)
        if procedure == 1:
            self.on_notice(Notice(message.number(), message.id(), *message.take("2Q3I")))
        elif procedure == 2:
            self.parked.add(message.number())
        else:
            self.said_goodbye = True

    def on_notice(self, notice):
        self.notices.append(notice)

    def start_call(self, procedure, body=b"", **header):
        self.last_xid += 1
        self.send_bytes(record(pack_call(self.last_xid, procedure, body, **header)))
        return self.last_xid

    def answer(self, xid, accept_status=0):
        while xid not in self.answers:
            self.receive()
        message = self.answers.pop(xid)
        assert message.number() == accept_status
        return message

    def call(self, procedure, body=b""):
        return self.answer(self.start_call(procedure, body))

    def wait_for_end(self):
        """Reads until the server closes the connection."""
        try:
            while True:
                self.receive()
        except Disconnected:
            self.hang_up()


class Client(Connection):
    """A session. By default, that of the server's account in its share, under key 1."""

    def __init__(self, server, user=None, password=None, share=None, local=False, key=1,
                 features=0, returns=None):
        super().__init__(server, local)
        self.key = key
        self.requests = {}
        if user is None:
            user = "" if local else server.user
        share = server.share if share is None else share
        answer = self.call(
            LOGIN, pack_login(user, password or server.password, share, features, returns))
        status = STATUSES[answer.number()]
        if status != "ok":
            self.wait_for_end()
            raise Refused(status)
        self.session = answer.session()

    def __getattr__(self, name):
        build = getattr(Op, name)
        return lambda *arguments, **named: self.run(build(*arguments, **named))[0]

    def send(self, *steps, slot=None, key=None, serial=0, term=0):
        if slot is None:
            slot = min(set(range(SLOTS)) - {used for used, _ in self.requests.values()})
        key = self.key if key is None else key
        xid = self.start_call(RUN, pack_request(steps, slot, key, serial, term))
        self.requests[xid] = slot, steps
        return xid

    def reply(self, xid):
        answer = self.answer(xid)
        return answer.reply(self.requests.pop(xid)[1])

    def results(self, xid):
        reply = self.reply(xid)
        if reply.status != "ok":
            raise Refused(reply.status)
        return reply.results

    def run(self, *steps, **options):
        return self.results(self.send(*steps, **options))

    def park(self, *steps, **options):
        """Sends a request that must wait, and returns its xid once the server has said so."""
        xid = self.send(*steps, **options)
        while xid not in self.parked:
            assert xid not in self.answers, f"it did not wait: {self.reply(xid)}"
            self.receive()
        return xid

    def is_waiting(self, xid):
        self.call(NULL)
        return xid not in self.answers

    def notice(self):
        while not self.notices:
            self.receive()
        return self.notices.popleft()

    def is_quiet(self):
        self.call(NULL)
        return not self.notices

    def renew(self):
        """Returns the status and the term."""
        status, term = self.call(RENEW).take("2I")
        return STATUSES[status], term

    def cancel(self, xid):
        self.call(CANCEL, pack("I", xid))

    def shares(self):
        answer = self.call(SHARES)
        return {answer.text(): bool(answer.number()) for _ in range(answer.number())}

    def log_off(self):
        # The server hangs up after its answer, so a notice that crosses the call is not answered.
        self.on_notice = self.notices.append
        self.call(LOGOFF)
        self.wait_for_end()
