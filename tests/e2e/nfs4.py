"""A client of NFS 4.1 and 4.2, written from RFCs 8881, 7862 and 8276.

It caches nothing, renews nothing and answers no callback unless told to. `Op` builds requests,
each of a few operations; several requests can be sent as one compound.
"""

import contextlib
import functools
import os
import time
from collections import deque, namedtuple
from types import SimpleNamespace

import nfs_rpc
from harness import PATIENCE
from native import Disconnected, Refused, opaque, pack, pack_time, record
from nfs_rpc import (AUTH_SYS, BLOCK_DEVICE, CHARACTER_DEVICE, DIRECTORY, ERRNOS, EXCLUSIVE,
                     MAX_DATA, NFS, NOW, SYMLINK, UNCHECKED, UNSTABLE, Entry, Page, Read, auth_sys,
                     pack_handle)

STATUSES = ERRNOS | dict(enumerate("""BADHANDLE - BAD_COOKIE NOTSUPP TOOSMALL SERVERFAULT BADTYPE
    DELAY SAME DENIED EXPIRED LOCKED GRACE FHEXPIRED SHARE_DENIED WRONGSEC CLID_INUSE RESOURCE MOVED
    NOFILEHANDLE MINOR_VERS_MISMATCH STALE_CLIENTID STALE_STATEID OLD_STATEID BAD_STATEID BAD_SEQID
    NOT_SAME LOCK_RANGE SYMLINK RESTOREFH LEASE_MOVED ATTRNOTSUPP NO_GRACE RECLAIM_BAD
    RECLAIM_CONFLICT BADXDR LOCKS_HELD OPENMODE BADOWNER BADCHAR BADNAME BAD_RANGE LOCK_NOTSUPP
    OP_ILLEGAL DEADLOCK FILE_OPEN ADMIN_REVOKED CB_PATH_DOWN BADIOMODE BADLAYOUT BAD_SESSION_DIGEST
    BADSESSION BADSLOT COMPLETE_ALREADY CONN_NOT_BOUND_TO_SESSION DELEG_ALREADY_WANTED
    BACK_CHAN_BUSY LAYOUTTRYLATER LAYOUTUNAVAILABLE NOMATCHING_LAYOUT RECALLCONFLICT
    UNKNOWN_LAYOUTTYPE SEQ_MISORDERED SEQUENCE_POS REQ_TOO_BIG REP_TOO_BIG REP_TOO_BIG_TO_CACHE
    RETRY_UNCACHED_REP UNSAFE_COMPOUND TOO_MANY_OPS OP_NOT_IN_SESSION HASH_ALG_UNSUPP -
    CLIENTID_BUSY PNFS_IO_HOLE SEQ_FALSE_RETRY BAD_HIGH_SLOT DEADSESSION ENCR_ALG_UNSUPP
    PNFS_NO_LAYOUT NOT_ONLY_OP WRONG_CRED WRONG_TYPE DIRDELEG_UNAVAIL REJECT_DELEG RETURNCONFLICT
    DELEG_REVOKED PARTNER_NOTSUPP PARTNER_NO_AUTH UNION_NOTSUPP OFFLOAD_DENIED WRONG_LFS BADLABEL
    OFFLOAD_NO_REQS NOXATTR XATTR2BIG""".split(), 10001))

SETATTR, SEQUENCE, ILLEGAL = 34, 53, 10044
CALLBACK_PROGRAM, CALLBACK_UID = 0x40000123, 4321
CB_GETATTR, CB_RECALL, CB_SEQUENCE = 3, 4, 11

NONE, READ, WRITE, BOTH = range(4)  # access, denial, and the kinds of lock and of delegation
WANT_NO_DELEGATION = 0x400
EXCLUSIVE_WITH_ATTRIBUTES = 3
TO_THE_END = 2**64 - 1
DATA, HOLE = range(2)
XATTR_ANY, XATTR_NEW, XATTR_EXISTING = range(3)
UPDATE, CONFIRMED = 1 << 30, 1 << 31
BACK_CHANNEL = 2
CB_PATH_DOWN, RECALLABLE_STATE_REVOKED = 1, 0x40

Stateid = namedtuple("Stateid", "sequence other")
NO_STATE, CURRENT_STATE = Stateid(0, bytes(12)), Stateid(1, bytes(12))
READ_BYPASS = Stateid(2**32 - 1, b"\xff" * 12)

Channel = namedtuple("Channel", "padding request reply cached operations slots",
                     defaults=(0, MAX_DATA + 4096, MAX_DATA + 4096, 8192, 64, 16))
Identity = namedtuple("Identity", "id sequence flags owner scope")
Session = namedtuple("Session", "id sequence flags fore back")
Sequenced = namedtuple("Sequenced", "session sequence slot highest_slot target_slot flags")
Change = namedtuple("Change", "atomic before after")
Made = namedtuple("Made", "handle change attrset")
Opened = namedtuple("Opened", "handle stateid change flags attrset delegation")
Delegation = namedtuple("Delegation", "handle stateid kind recalled")
Locked = namedtuple("Locked", "handle stateid")
Denied = namedtuple("Denied", "offset length kind client owner")
Written = namedtuple("Written", "count committed verifier")
Committed = namedtuple("Committed", "verifier")
Sought = namedtuple("Sought", "eof offset")
Keys = namedtuple("Keys", "cookie names eof")
Callback = namedtuple("Callback", "xid credential tag sequence op handle stateid wanted")

# A step is one operation. `combine` makes a request's result out of those of its steps. A reply's
# `results` are those of the steps that succeeded, and `detail` is what came with the failure.
Step = namedtuple("Step", "op encoded decode")
Request = namedtuple("Request", "steps combine")
Sent = namedtuple("Sent", "xid requests slot steps body")
Reply = namedtuple("Reply", "status results detail body")

# The number of each, and the method of Reader that reads it. Times are in nanoseconds.
ATTRIBUTES = {
    "supported_attrs": (0, "attribute_names"), "type": (1, "number"),
    "fh_expire_type": (2, "number"), "change": (3, "hyper"), "size": (4, "hyper"),
    "link_support": (5, "flag"), "symlink_support": (6, "flag"), "named_attr": (7, "flag"),
    "fsid": (8, "pair"), "unique_handles": (9, "flag"), "lease_time": (10, "number"),
    "rdattr_error": (11, "number"), "filehandle": (19, "opaque"), "fileid": (20, "hyper"),
    "files_total": (23, "hyper"), "maxname": (29, "number"), "maxread": (30, "hyper"),
    "maxwrite": (31, "hyper"), "mimetype": (32, "text"), "mode": (33, "number"),
    "numlinks": (35, "number"), "owner": (36, "text"), "owner_group": (37, "text"),
    "space_total": (44, "hyper"), "space_used": (45, "hyper"), "time_access": (47, "time"),
    "time_access_set": (48, "new_time"), "time_create": (50, "time"),
    "time_metadata": (52, "time"), "time_modify": (53, "time"),
    "time_modify_set": (54, "new_time"), "mounted_on_fileid": (55, "hyper"),
    "suppattr_exclcreat": (75, "attribute_names"), "xattr_support": (82, "flag"),
}
ATTRIBUTE_NAMES = {number: name for name, (number, _) in ATTRIBUTES.items()}
USUAL = ("type change size fsid fileid mode numlinks owner owner_group space_used time_access "
         "time_metadata time_modify").split()
PACKERS = {
    "number": lambda value: pack("I", value), "hyper": lambda value: pack("Q", value),
    "text": opaque, "time": pack_time,
    "new_time": lambda value: pack("I", 0) if value is NOW else pack("I", 1) + pack_time(value),
}


def pack_bitmap(names):
    bits = sum(1 << ATTRIBUTES[name][0] for name in names)
    words = [bits >> at & 0xFFFFFFFF for at in range(0, bits.bit_length(), 32)]
    return pack(f"{1 + len(words)}I", len(words), *words)


def pack_attr(**values):
    return pack_bitmap(values) + opaque(b"".join(
        PACKERS[ATTRIBUTES[name][1]](values[name]) for name in sorted(values, key=ATTRIBUTES.get)))


def pack_new_attr(**values):
    """Takes the names that version 3's client does, too."""
    names = {"time_access": "time_access_set", "time_modify": "time_modify_set",
             "uid": "owner", "gid": "owner_group"}
    return pack_attr(**{names.get(name, name): str(value) if name in ("uid", "gid") else value
                        for name, value in values.items()})


def pack_state(holder):
    stateid = holder if isinstance(holder, Stateid) else getattr(holder, "stateid", NO_STATE)
    return pack("I12s", *stateid)


def pack_owner(owner):
    return pack("Q", 0) + opaque(owner)  # the session says whose it is


def pack_compound(steps, minor=2, tag="", count=None):
    return (opaque(tag) + pack("2I", minor, len(steps) if count is None else count)
            + b"".join(pack("I", step.op) + step.encoded for step in steps))


def steps_of(*requests):
    return [step for request in requests for step in request.steps]


class Reader(nfs_rpc.Reader):
    def pair(self):
        return self.take("2Q")

    def status(self):
        return STATUSES[self.number()]

    def stateid(self):
        return Stateid(*self.take("I12s"))

    def change(self):
        return Change(self.flag(), *self.pair())

    def attribute_names(self):
        """An attribute that this client does not know is given by its number."""
        return [ATTRIBUTE_NAMES.get(32 * at + bit, 32 * at + bit)
                for at, word in enumerate(self.array(self.number))
                for bit in range(32) if word >> bit & 1]

    def attr(self):
        names, values = self.attribute_names(), Reader(self.opaque())
        attr = SimpleNamespace(**{name: getattr(values, ATTRIBUTES[name][1])() for name in names})
        assert not values.rest()
        return attr

    def page(self):
        def entry():
            cookie, name, attr = self.hyper(), self.text(), self.attr()
            return Entry(name, cookie, getattr(attr, "fileid", None), attr,
                         getattr(attr, "filehandle", None))

        return Page(self.verifier(), self.linked(entry), self.flag())

    def read(self):
        eof = self.flag()
        return Read(self.opaque(), eof)

    def delegation(self):
        kind = self.number()
        if kind in (READ, WRITE):
            delegation = Delegation(None, self.stateid(), kind, self.flag())
            self.take("12x12x" if kind == WRITE else "12x")  # a limit of space; an ACE
            self.text()
            return delegation
        if kind != NONE and self.number() in (1, 2):  # these reasons for none have a flag
            self.flag()
        return None

    def opened(self):
        return Opened(None, self.stateid(), self.change(), self.number(), self.attribute_names(),
                      self.delegation())

    def identity(self):
        *start, protection = self.take("Q3I")
        assert protection == 0
        identity = Identity(*start, (self.hyper(), self.opaque()), self.opaque())
        self.array(lambda: (self.text(), self.text(), self.time()))
        return identity

    def channel(self):
        channel = Channel(*self.take("6I"))
        self.array(self.number)
        return channel

    def session(self):
        return Session(*self.take("16s2I"), self.channel(), self.channel())

    def copied(self):
        assert self.number() == 0, "it went on in the background"
        return Written(*self.take("QI8s8x"))

    def compound(self, steps, tag=""):
        status, results, detail = self.status(), [], None
        assert self.text() == tag or status == "BADXDR"
        count = self.number()
        for at in range(count):
            op, outcome = self.number(), self.status()
            assert outcome == (status if at == count - 1 else "ok")
            if outcome == "ok":
                assert op == steps[at].op
                results.append(steps[at].decode(self))
            elif outcome == "DENIED":
                detail = Denied(*self.take("2QIQ"), self.text())
            elif op == SETATTR:
                detail = self.attribute_names()
            elif outcome == "OP_ILLEGAL":
                assert op == ILLEGAL
        assert not self.rest() and (status != "ok" or count == len(steps))
        return Reply(status, results, detail, self.data)


def operation(op, encoded=b"", decode=Reader.nothing, on=None, saved=None, gets_handle=False,
              combine=lambda results: results[-1]):
    """One operation, after those that make `saved` the saved file and `on` the current one."""
    steps = []
    if saved is not None:
        steps += steps_of(Op.putfh(saved), Op.savefh())
    if on is not None:
        steps += Op.putfh(on).steps
    steps.append(Step(op, encoded, decode))
    return Request(steps + Op.getfh().steps if gets_handle else steps, combine)


def opening(file, claim, access, deny=NONE, owner="owner", delegate=False, how=pack("I", 0)):
    def combine(results):
        *_, opened, handle = results
        return opened._replace(handle=handle, delegation=opened.delegation
                               and opened.delegation._replace(handle=handle))

    access |= 0 if delegate else WANT_NO_DELEGATION
    return operation(18, pack("3I", 0, access, deny) + pack_owner(owner) + how + claim,
                     Reader.opened, file, gets_handle=True, combine=combine)


def making(directory, name, kind, specifics=b"", **attr):
    return operation(
        6, pack("I", kind) + specifics + opaque(name) + pack_new_attr(**attr),
        lambda reader: (reader.change(), reader.attribute_names()), directory, gets_handle=True,
        combine=lambda results: Made(results[-1], *results[-2]))


class Op:
    """A namespace of request builders.

    A file is a handle, None for the current one, or a result that has a handle. If that has a
    stateid too, it is used.
    """

    def exchange_id(owner, verifier, flags=0):
        return operation(42, pack("8s", verifier) + opaque(owner) + pack("3I", flags, 0, 0),
                         Reader.identity)

    def create_session(client, sequence, flags=BACK_CHANNEL, fore=Channel()):
        back = Channel(0, 4096, 4096, 0, 2, 1)
        return operation(
            43, pack("Q2I7I7I3I", client, sequence, flags, *fore, 0, *back, 0, CALLBACK_PROGRAM, 1,
                     AUTH_SYS) + auth_sys(CALLBACK_UID, CALLBACK_UID), Reader.session)

    def bind_connection(session):
        """To both channels. Returns the directions that it got, of which both is 3."""
        return operation(41, pack("16s2I", session, 3, 0), lambda r: r.take("16xI4x")[0])

    def destroy_session(session):
        return operation(44, session)

    def destroy_clientid(client):
        return operation(57, pack("Q", client))

    def sequence(session, sequence, slot=0, cache=False):
        return operation(SEQUENCE, pack("16s4I", session, sequence, slot, slot, cache),
                         lambda reader: Sequenced(*reader.take("16s5I")))

    def reclaim_complete():
        return operation(58, pack("I", 0))

    def test_stateid(*holders):
        return operation(55, pack("I", len(holders)) + b"".join(map(pack_state, holders)),
                         lambda reader: reader.array(reader.status))

    def free_stateid(holder):
        return operation(45, pack_state(holder))

    def putfh(file):
        return operation(22, pack_handle(file))

    def putrootfh():
        return operation(24)

    def getfh():
        return operation(10, decode=Reader.opaque)

    def savefh():
        return operation(32)

    def restorefh():
        return operation(31)

    def lookup(directory, name):
        return operation(15, opaque(name), on=directory, gets_handle=True)

    def lookupp(directory):
        return operation(16, on=directory, gets_handle=True)

    def secinfo(directory, name):
        return operation(33, opaque(name), lambda r: r.array(r.number), directory)

    def secinfo_no_name(file):
        return operation(52, pack("I", 0), lambda r: r.array(r.number), file)

    def access(file, wanted=0x3F):
        return operation(3, pack("I", wanted), lambda reader: reader.take("2I")[1], file)

    def getattr(file, *names):
        return operation(9, pack_bitmap(names or USUAL), Reader.attr, file)

    def setattr(file, **attr):
        return operation(SETATTR, pack_state(file) + pack_new_attr(**attr), Reader.attribute_names,
                         file)

    def verify(file, **attr):
        return operation(37, pack_attr(**attr), on=file)

    def nverify(file, **attr):
        return operation(17, pack_attr(**attr), on=file)

    def readdir(directory, cookie=0, verifier=b"", room=32768, plus=False):
        names = [*USUAL, "filehandle"] if plus else ["fileid"]
        return operation(26, pack("Q8s2I", cookie, verifier, room, room) + pack_bitmap(names),
                         Reader.page, directory)

    def readlink(file):
        return operation(27, decode=Reader.text, on=file)

    def mkdir(directory, name, mode=0o755):
        return making(directory, name, DIRECTORY, mode=mode)

    def symlink(directory, name, text):
        return making(directory, name, SYMLINK, opaque(text))

    def mknod(directory, name, kind, mode=0o644):
        device = pack("2I", 1, 3) if kind in (BLOCK_DEVICE, CHARACTER_DEVICE) else b""
        return making(directory, name, kind, device, mode=mode)

    def remove(directory, name):
        return operation(28, opaque(name), Reader.change, directory)

    rmdir = remove

    def rename(directory, name, to_directory, to_name):
        return operation(29, opaque(name) + opaque(to_name), lambda r: (r.change(), r.change()),
                         to_directory, directory)

    def link(file, directory, name):
        return operation(11, opaque(name), Reader.change, directory, file)

    def create(directory, name, how=None, verifier=None, access=BOTH, deny=NONE, owner="owner",
               delegate=False, **attr):
        if how is None:
            how = EXCLUSIVE_WITH_ATTRIBUTES if verifier else UNCHECKED
        attr = b"" if how == EXCLUSIVE else pack_new_attr(**{"mode": 0o644, **attr})
        return opening(directory, pack("I", 0) + opaque(name), access, deny, owner, delegate,
                       pack("2I", 1, how) + (verifier or b"") + attr)

    def open(file, access=BOTH, deny=NONE, name=None, under=None, **options):
        """Opens `file`, or `name` in it. `under` is a delegation that has covered the open."""
        claim = pack("I", (5 if under else 4) if name is None else (2 if under else 0))
        claim += (pack_state(under) if under else b"") + (b"" if name is None else opaque(name))
        return opening(file, claim, access, deny, **options)

    def reclaim(file, access=BOTH, deny=NONE, delegation=NONE, **options):
        return opening(file, pack("2I", 1, delegation), access, deny, delegate=bool(delegation),
                       **options)

    def downgrade(opened, access, deny=NONE):
        return operation(21, pack_state(opened) + pack("3I", 0, access, deny),
                         lambda reader: opened._replace(stateid=reader.stateid()), opened)

    def close(opened, stateid=None):
        return operation(4, pack("I", 0) + pack_state(stateid or opened), Reader.stateid, opened)

    def delegreturn(delegation):
        return operation(8, pack_state(delegation), on=delegation)

    def read(file, offset=0, count=4096, stateid=None):
        return operation(25, pack_state(stateid or file) + pack("QI", offset, count), Reader.read,
                         file)

    def write(file, offset, data, stable=UNSTABLE, stateid=None):
        return operation(38, pack_state(stateid or file) + pack("QI", offset, stable)
                         + opaque(data), lambda reader: Written(*reader.take("2I8s")), file)

    def commit(file, offset=0, count=0):
        return operation(5, pack("QI", offset, count), lambda r: Committed(r.verifier()), file)

    def lock(holder, offset=0, length=TO_THE_END, kind=WRITE, owner="locker", reclaim=False):
        """`holder` is an open, for an owner's first lock, or the result of its last."""
        locker = (pack("I", 0) + pack_state(holder) + pack("I", 0) if isinstance(holder, Locked)
                  else pack("2I", 1, 0) + pack_state(holder) + pack("I", 0) + pack_owner(owner))
        return operation(12, pack("2I2Q", kind, reclaim, offset, length) + locker,
                         lambda reader: Locked(holder.handle, reader.stateid()), holder)

    def test_lock(file, offset=0, length=TO_THE_END, kind=WRITE, owner="tester"):
        return operation(13, pack("I2Q", kind, offset, length) + pack_owner(owner), on=file)

    def unlock(locked, offset=0, length=TO_THE_END):
        return operation(14, pack("2I", WRITE, 0) + pack_state(locked) + pack("2Q", offset, length),
                         lambda reader: Locked(locked.handle, reader.stateid()), locked)

    def seek(file, offset, what):
        return operation(69, pack_state(file) + pack("QI", offset, what),
                         lambda reader: Sought(reader.flag(), reader.hyper()), file)

    def allocate(file, offset, length):
        return operation(59, pack_state(file) + pack("2Q", offset, length), on=file)

    def deallocate(file, offset, length):
        return operation(62, pack_state(file) + pack("2Q", offset, length), on=file)

    def copy(source, offset, count, target, to_offset):
        arguments = pack("3Q3I", offset, to_offset, count, True, True, 0)
        return operation(60, pack_state(source) + pack_state(target) + arguments, Reader.copied,
                         target, source)

    def get_xattr(file, name):
        return operation(72, opaque(name), Reader.opaque, file)

    def set_xattr(file, name, value, how=XATTR_ANY):
        return operation(73, pack("I", how) + opaque(name) + opaque(value), Reader.change, file)

    def list_xattrs(file, cookie=0, room=4096):
        return operation(74, pack("QI", cookie, room),
                         lambda r: Keys(r.hyper(), r.array(r.text), r.flag()), file)

    def remove_xattr(file, name):
        return operation(75, opaque(name), Reader.change, file)


class Client(nfs_rpc.Client):
    """A client id with a session, whose back channel is the same connection.

    With `start=False` it has only the connection. `flags` are those of the last SEQUENCE.
    """

    Op = Op
    version = 4

    def __init__(self, server, *arguments, minor=2, start=True, back_channel=True, fore=Channel(),
                 **options):
        super().__init__(server, *arguments, **options)
        self.minor, self.back_channel, self.fore = minor, back_channel, fore
        self.owner, self.verifier = "test " + os.urandom(8).hex(), os.urandom(8)
        self.identity = self.session = self.flags = None
        self.callbacks = deque()
        if start:
            self.introduce()
            self.reclaim_complete()

    @functools.cached_property
    def root(self):
        return self.share_root(self.server.share)

    def share_root(self, name):
        return self.run(Op.putrootfh(), Op.lookup(None, name))

    def introduce(self):
        self.identity = self.alone(Op.exchange_id(self.owner, self.verifier))
        self.sessions_made = 0
        self.new_session()

    def new_session(self):
        self.session = self.alone(Op.create_session(
            self.identity.id, self.identity.sequence + self.sessions_made,
            BACK_CHANNEL * self.back_channel, self.fore))
        self.sessions_made += 1
        self.sequences, self.busy = [0] * self.session.fore.slots, set()
        self.callback_sequence = 0

    def come_back(self, reclaims=False):
        """After a restart of the server. With `reclaims`, the caller says when it has finished."""
        self.reconnect()
        self.introduce()
        if not reclaims:
            self.reclaim_complete()

    def reboot(self):
        self.verifier = os.urandom(8)
        self.come_back()

    def end(self):
        """Gives up all state by seeming to reboot, so that a server that stops need not wait."""
        if self.session:
            with contextlib.suppress(Disconnected, OSError, Refused):
                self.verifier = os.urandom(8)
                self.come_back(reclaims=True)
        self.hang_up()

    def send(self, *requests, slot=None, cache=False, in_session=True):
        steps = steps_of(*requests)
        if in_session:
            if slot is None:
                slot = min(set(range(len(self.sequences))) - self.busy)
            self.busy.add(slot)
            self.sequences[slot] += 1
            steps[:0] = Op.sequence(self.session.id, self.sequences[slot], slot, cache).steps
        body = pack_compound(steps, self.minor)
        return Sent(self.start_call(NFS, 4, 1, body), requests, slot, steps, body)

    def resend(self, sent):
        """With the same slot and sequence number, and a new xid."""
        return sent._replace(xid=self.start_call(NFS, 4, 1, sent.body))

    def reply(self, sent):
        status, body = self.outcome(sent.xid)
        reply = (Reader(body).compound(sent.steps) if status == "ok" else
                 Reply(status, [], None, body))
        if sent.slot is None:
            return reply
        self.busy.discard(sent.slot)
        if reply.results:
            self.flags = reply.results[0].flags
        elif sent.steps[0].encoded[16:20] == pack("I", self.sequences[sent.slot]) and (
                reply.status not in ("DELAY", "RETRY_UNCACHED_REP")):
            self.sequences[sent.slot] -= 1  # a SEQUENCE that fails does not use its number up
        return reply._replace(results=reply.results[1:])

    def result(self, sent):
        """That of the last request. After DELAY it sends them all again."""
        deadline = time.monotonic() + PATIENCE
        while (reply := self.reply(sent)).status == "DELAY" and time.monotonic() < deadline:
            sent = self.send(*sent.requests, in_session=sent.slot is not None)
        if reply.status != "ok":
            raise Refused(reply.status)
        return sent.requests[-1].combine(reply.results) if sent.requests else None

    def alone(self, *requests):
        """Runs them without a SEQUENCE."""
        return self.run(*requests, in_session=False)

    def renew(self):
        self.run()
        return self.flags

    def delegated(self, path, kind=WRITE, data=b"text"):
        """Makes a file, and returns a delegation of it that no open goes with."""
        opened = self.open(self.put(path, data), BOTH if kind == WRITE else READ, delegate=True)
        assert opened.delegation and opened.delegation.kind == kind
        self.close(opened)
        return opened.delegation

    def on_call(self, xid, message):
        message = Reader(message.rest())
        *target, procedure, flavor = message.take("5I")
        assert target == [2, CALLBACK_PROGRAM, 1]
        credential = flavor, message.opaque()
        message.number(), message.opaque()
        if procedure == 0:
            self._answer_call(xid, b"")
            return
        tag, minor, _, count, first = message.opaque(), *message.take("4I")
        assert (minor, count, first) == (self.minor, 2, CB_SEQUENCE)
        sequence = message.take("16s2I8x")
        message.array(lambda: (message.take("16s"), message.array(message.hyper)))
        op = message.number()
        if op == CB_RECALL:
            stateid, _, handle, wanted = message.stateid(), message.flag(), message.opaque(), None
        else:
            assert op == CB_GETATTR
            stateid, handle, wanted = None, message.opaque(), message.attribute_names()
        assert not message.rest()
        self.callbacks.append(Callback(xid, credential, tag, sequence, op, handle, stateid, wanted))

    def _answer_call(self, xid, body):
        self.send_bytes(record(pack("6I", xid, 1, 0, 0, 0, 0) + body))

    def callback(self, op):
        """Waits for the next one, which must be of this kind, and leaves it unanswered."""
        while not self.callbacks:
            self.receive()
        callback = self.callbacks.popleft()
        assert callback.op == op
        assert callback.sequence == (self.session.id, self.callback_sequence + 1, 0)
        return callback

    def answer_callback(self, callback, result=b""):
        self.callback_sequence += 1
        self._answer_call(callback.xid, pack("I", 0) + opaque(callback.tag) + pack(
            "3I16s4I2I", 2, CB_SEQUENCE, 0, *callback.sequence, 0, 0, callback.op, 0) + result)

    def await_recall(self, delegation):
        """Answers the callback, and keeps the delegation."""
        callback = self.callback(CB_RECALL)
        assert callback.handle == delegation.handle
        assert callback.stateid.other == delegation.stateid.other
        self.answer_callback(callback)
        return callback

    def give_back(self, delegation):
        self.await_recall(delegation)
        self.delegreturn(delegation)

    def report(self, change, size):
        """Waits for CB_GETATTR, and answers it."""
        callback = self.callback(CB_GETATTR)
        self.answer_callback(callback, pack_attr(change=change, size=size))
        return callback

    def is_quiet(self):
        self.null()
        return not self.callbacks
