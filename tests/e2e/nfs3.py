"""A client of NFS version 3 and of MOUNT, written from RFC 1813. It caches and retries nothing."""

import functools
from collections import namedtuple

import nfs_rpc
from native import Refused, opaque, pack
from nfs_rpc import (BLOCK_DEVICE, CHARACTER_DEVICE, ERRNOS, EXCLUSIVE, FIFO, MOUNT, NFS, NOW,
                     SOCKET, UNCHECKED, UNSTABLE, Entry, Page, Read, pack_handle)

STATUSES = ERRNOS | dict(enumerate(
    "BADHANDLE NOT_SYNC BAD_COOKIE NOTSUPP TOOSMALL SERVERFAULT BADTYPE JUKEBOX".split(), 10001))

# Times are in nanoseconds.
Attr = namedtuple("Attr", "type mode numlinks uid gid size used major minor fsid fileid "
                          "time_access time_modify time_metadata")
Before = namedtuple("Before", "size time_modify time_metadata")
Wcc = namedtuple("Wcc", "before after")
Found = namedtuple("Found", "handle attr directory")
Made = namedtuple("Made", "handle attr directory")
Written = namedtuple("Written", "wcc count committed verifier")
Committed = namedtuple("Committed", "wcc verifier")
Linked = namedtuple("Linked", "attr directory")
Space = namedtuple("Space", "bytes free_bytes available_bytes files free_files available_files "
                            "steady_for")
Info = namedtuple("Info", "read_max read_best read_unit write_max write_best write_unit "
                          "listing_best size_max delta_seconds delta_nanoseconds properties")
Limits = namedtuple("Limits", "links name no_trunc chown_restricted case_insensitive "
                              "case_preserving")
Mounted = namedtuple("Mounted", "handle flavors")

# `decode` reads what follows a status of ok, and `failed` what follows any other. If `failed` is
# None, the reply has no status.
Request = namedtuple("Request", "procedure encoded decode failed program", defaults=(NFS,))
Sent = namedtuple("Sent", "xid request")
Reply = namedtuple("Reply", "status result body")


def pack_time(nanoseconds):
    return pack("2I", *divmod(nanoseconds, 10**9))


def pack_attr(mode=None, uid=None, gid=None, size=None, time_access=None, time_modify=None):
    numbers = [pack("I", 0) if value is None else pack("I" + layout, 1, value)
               for layout, value in zip("IIIQ", (mode, uid, gid, size))]
    times = [pack("I", 0) if time is None else pack("I", 1) if time is NOW else
             pack("I", 2) + pack_time(time) for time in (time_access, time_modify)]
    return b"".join(numbers + times)


def pack_place(directory, name):
    return pack_handle(directory) + opaque(name)


class Reader(nfs_rpc.Reader):
    def time(self):
        seconds, nanoseconds = self.take("2I")
        return seconds * 10**9 + nanoseconds

    def attr(self):
        return Attr(*self.take("5I2Q2I2Q"), self.time(), self.time(), self.time())

    def after(self):
        return self.optional(self.attr)

    def wcc(self):
        before = self.optional(lambda: Before(self.hyper(), self.time(), self.time()))
        return Wcc(before, self.after())

    def found(self):
        return Found(self.opaque(), self.after(), self.after())

    def made(self):
        return Made(self.optional(self.opaque), self.after(), self.wcc())

    def read(self):
        count, eof, data = self.number(), self.flag(), self.opaque()
        assert count == len(data)
        return Read(data, eof)

    def written(self):
        return Written(self.wcc(), *self.take("2I8s"))

    def renamed(self):
        return self.wcc(), self.wcc()

    def linked_file(self):
        return Linked(self.after(), self.wcc())

    def page(self, plus):
        def entry():
            fileid, name, cookie = self.hyper(), self.text(), self.hyper()
            more = (self.after(), self.optional(self.opaque)) if plus else ()
            return Entry(name, cookie, fileid, *more)

        return Page(self.verifier(), self.linked(entry), self.flag())


def query(procedure, file, arguments, decode):
    """A request whose reply starts with the file's attributes, which are skipped."""
    return Request(procedure, pack_handle(file) + arguments,
                   lambda reader: (reader.after(), decode(reader))[1], Reader.after)


def making(procedure, directory, name, arguments):
    return Request(procedure, pack_place(directory, name) + arguments, Reader.made, Reader.wcc)


class Op:
    """A namespace of request builders. A file is a handle, or a result that has one."""

    def getattr(file):
        return Request(1, pack_handle(file), Reader.attr, Reader.nothing)

    def setattr(file, guard=None, **attr):
        guard = pack("I", 0) if guard is None else pack("I", 1) + pack_time(guard)
        return Request(2, pack_handle(file) + pack_attr(**attr) + guard, Reader.wcc, Reader.wcc)

    def lookup(directory, name):
        return Request(3, pack_place(directory, name), Reader.found, Reader.after)

    def access(file, wanted=0x3F):
        return query(4, file, pack("I", wanted), Reader.number)

    def readlink(file):
        return query(5, file, b"", Reader.text)

    def read(file, offset=0, count=4096):
        return query(6, file, pack("QI", offset, count), Reader.read)

    def write(file, offset, data, stable=UNSTABLE, count=None):
        arguments = pack("Q2I", offset, len(data) if count is None else count, stable)
        return Request(7, pack_handle(file) + arguments + opaque(data), Reader.written, Reader.wcc)

    def create(directory, name, how=UNCHECKED, verifier=None, **attr):
        arguments = pack("I8s", EXCLUSIVE, verifier) if verifier else (
            pack("I", how) + pack_attr(**{"mode": 0o644, **attr}))
        return making(8, directory, name, arguments)

    def mkdir(directory, name, mode=0o755):
        return making(9, directory, name, pack_attr(mode))

    def symlink(directory, name, text):
        return making(10, directory, name, pack_attr() + opaque(text))

    def mknod(directory, name, kind, mode=0o644):
        arguments = (pack_attr(mode) + pack("2I", 1, 3) if kind in (BLOCK_DEVICE, CHARACTER_DEVICE)
                     else pack_attr(mode) if kind in (SOCKET, FIFO) else b"")
        return making(11, directory, name, pack("I", kind) + arguments)

    def remove(directory, name):
        return Request(12, pack_place(directory, name), Reader.wcc, Reader.wcc)

    def rmdir(directory, name):
        return Request(13, pack_place(directory, name), Reader.wcc, Reader.wcc)

    def rename(directory, name, to_directory, to_name):
        return Request(14, pack_place(directory, name) + pack_place(to_directory, to_name),
                       Reader.renamed, Reader.renamed)

    def link(file, directory, name):
        return Request(15, pack_handle(file) + pack_place(directory, name), Reader.linked_file,
                       Reader.linked_file)

    def readdir(directory, cookie=0, verifier=b"", room=32768, plus=False):
        arguments = pack("Q8sI", cookie, verifier, room) + pack("I", room) * plus
        return query(16 + plus, directory, arguments, lambda reader: reader.page(plus))

    def fsstat(file):
        return query(18, file, b"", lambda reader: Space(*reader.take("6QI")))

    def fsinfo(file):
        return query(19, file, b"", lambda reader: Info(*reader.take("7IQ3I")))

    def pathconf(file):
        return query(20, file, b"", lambda reader: Limits(*reader.take("6I")))

    def commit(file, offset=0, count=0):
        return Request(21, pack_handle(file) + pack("QI", offset, count),
                       lambda reader: Committed(reader.wcc(), reader.verifier()), Reader.wcc)

    def mnt(path):
        return Request(1, opaque(path), lambda r: Mounted(r.opaque(), r.array(r.number)),
                       Reader.nothing, MOUNT)

    def dump():
        return Request(2, b"", lambda r: r.linked(lambda: (r.text(), r.text())), None, MOUNT)

    def umnt(path):
        return Request(3, opaque(path), Reader.nothing, None, MOUNT)

    def umntall():
        return Request(4, b"", Reader.nothing, None, MOUNT)

    def export():
        return Request(5, b"", lambda r: dict(r.linked(lambda: (r.text(), r.linked(r.text)))),
                       None, MOUNT)


class Client(nfs_rpc.Client):
    Op = Op
    version = 3

    @functools.cached_property
    def root(self):
        return self.share_root(self.server.share)

    def share_root(self, name):
        return self.mnt("/" + name).handle

    def send(self, request, xid=None):
        return Sent(self.start_call(request.program, 3, request.procedure, request.encoded, xid),
                    request)

    def resend(self, sent):
        return self.send(sent.request, sent.xid)

    def reply(self, sent):
        status, body = self.outcome(sent.xid)
        if status != "ok":
            return Reply(status, None, body)
        reader, request = Reader(body), sent.request
        status = STATUSES[reader.number()] if request.failed else "ok"
        result = (request.decode if status == "ok" else request.failed)(reader)
        assert not reader.rest()
        return Reply(status, result, body)

    def result(self, sent):
        reply = self.reply(sent)
        if reply.status != "ok":
            raise Refused(reply.status)
        return reply.result

    def come_back(self):
        """After a restart of the server."""
        self.reconnect()

    def end(self):
        self.hang_up()
