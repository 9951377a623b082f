"""Everyone who can use a share, behind one set of calls. Each caches all that its protocol allows.

Party.open() gives a File. A refusal by a share mode or a lock is Barred.
"""

import contextlib
import errno
import fcntl
import os
import queue
import select
import struct
import threading
from concurrent.futures import Future

import library
import nfs4
import smb2
from harness import PATIENCE
from native import Refused

LOCKED = (0, 8)  # offset and length


class Barred(Exception):
    pass


@contextlib.contextmanager
def translated(missing, barred):
    """Turns these statuses or errnos into the exceptions that all parties have."""
    try:
        yield
    except (Refused, OSError) as error:
        cause = error.errno if isinstance(error, OSError) else str(error)
        if cause in missing:
            raise FileNotFoundError from error
        if cause in barred:
            raise Barred from error
        raise


class File:
    def __init__(self, handle, name):
        self.handle, self.name = handle, name
        self.rights, self.cached, self.held, self.is_closed = 0, None, None, False


class Party:
    holds_writes = caches_reads = has_locks = True
    can_deny = False

    def get(self, name):
        """None if it is missing."""
        try:
            file = self.open(name)
        except FileNotFoundError:
            return None
        data = self.read(file)
        self.close(file)
        return data

    def put(self, name, data):
        file = self.open(name, writes=True)
        try:
            self.write(file, data)
        finally:
            self.close(file)

    def end(self):
        pass


class LocalParty(Party):
    holds_writes = caches_reads = False
    errors = staticmethod(lambda: translated([errno.ENOENT], [errno.EBUSY, errno.EAGAIN,
                                                              errno.EACCES]))

    def __init__(self, top):
        self.top = top

    def open(self, name, writes=False, denies=False):
        with self.errors():
            flags = os.O_RDWR | os.O_CREAT if writes else os.O_RDONLY
            return File(os.open(self.top / name, flags, 0o644), name)

    def close(self, file):
        os.close(file.handle)

    def read(self, file):
        return os.pread(file.handle, 4096, 0)

    def write(self, file, data):
        with self.errors():
            os.pwrite(file.handle, data, 0)

    def truncate(self, name, size):
        os.truncate(self.top / name, size)

    def rename(self, name, to):
        os.rename(self.top / name, self.top / to)

    def delete(self, name):
        os.unlink(self.top / name)

    def lock(self, file, kind=fcntl.F_WRLCK):
        with self.errors():
            fcntl.fcntl(file.handle, fcntl.F_OFD_SETLK, struct.pack("hhqqi4x", kind, 0, *LOCKED, 0))

    def unlock(self, file):
        self.lock(file, fcntl.F_UNLCK)


class MountParty(LocalParty):
    holds_writes = caches_reads = True

    def is_holding(self, file):
        return self.top.status()["dirty-bytes"] > 0

    def is_caching(self, file):
        before = self.top.status()["bytes-fetched"]
        self.read(file)
        return self.top.status()["bytes-fetched"] == before


class LibraryParty(Party):
    can_deny = True

    def __init__(self, session):
        self.session = session

    def open(self, name, writes=False, denies=False):
        flags = (library.USUAL if writes else library.READ) | library.DENY_WRITE * denies
        with LocalParty.errors():
            return File(self.session.open(name, flags), name)

    def close(self, file):
        self.session.close(file.handle)

    def read(self, file):
        return self.session.read(file.handle)

    def write(self, file, data):
        with LocalParty.errors():
            self.session.write(file.handle, data, 0)

    def truncate(self, name, size):
        file = self.open(name, writes=True)
        self.session.truncate(file.handle, size)
        self.close(file)

    def rename(self, name, to):
        self.session.rename(name, to, 1)

    def delete(self, name):
        self.session.unlink(name)

    def lock(self, file):
        with LocalParty.errors():
            self.session.lock(file.handle, library.POSIX, *LOCKED)

    def unlock(self, file):
        self.session.unlock(file.handle, library.POSIX, *LOCKED)

    def is_holding(self, file):
        return self.session.counter("dirty-bytes") > 0

    def is_caching(self, file):
        return self.session.oplock(file.handle) != library.NONE


def on_its_thread(method):
    """With the party's errors translated."""
    def call(self, *arguments, **named):
        def run():
            with translated(self.missing, self.barred):
                return method(self, *arguments, **named)

        if threading.current_thread() is self.thread:
            return run()
        outcome = Future()
        self.calls.put((run, outcome))
        os.write(self.bell[1], b"!")
        return outcome.result(PATIENCE)

    return call


class WireParty(Party):
    """A test client on a thread of its own, which answers breaks between calls."""

    can_deny = True

    def __init__(self, client):
        self.client, self.files = client, []
        self.calls, self.bell, self.failure = queue.Queue(), os.pipe(), None
        self.thread = threading.Thread(target=self.serve, daemon=True)
        self.thread.start()

    def serve(self):
        while True:
            try:
                self.answer_breaks()
                ready = select.select([self.client.socket, self.bell[0]], [], [])[0]
                if self.client.socket in ready:
                    self.client.receive()
                    continue
            except Exception as error:
                self.failure = error
                return
            if not os.read(self.bell[0], 1):
                return
            run, outcome = self.calls.get()
            try:
                outcome.set_result(run())
            except BaseException as error:
                outcome.set_exception(error)

    def end(self):
        os.close(self.bell[1])
        self.thread.join(PATIENCE)
        os.close(self.bell[0])
        assert self.failure is None

    @on_its_thread
    def is_holding(self, file):
        return file.held is not None

    @on_its_thread
    def is_caching(self, file):
        return file.cached is not None

    @on_its_thread
    def read(self, file):
        self.catch_up()
        self.flush(file)
        data = self.fetch(file) if file.cached is None else file.cached
        file.cached = data if file.rights else None
        return data

    @on_its_thread
    def write(self, file, data):
        file.cached, file.held = None, data
        if not self.may_hold(file):
            self.flush(file)

    def flush(self, file):
        data, file.held = file.held, None
        if data is not None:
            self.client.write(file.handle, 0, data)


class SmbParty(WireParty):
    """Keeps a closed handle while its lease has H, and opens the same name again through it."""

    missing, barred = ["OBJECT_NAME_NOT_FOUND"], ["SHARING_VIOLATION", "LOCK_NOT_GRANTED",
                                                  "FILE_LOCK_CONFLICT"]

    def answer_breaks(self):
        while self.client.breaks:
            notice = self.client.lease_break()
            for file in [file for file in self.files if file.key == notice.key]:
                self.flush(file)
                file.rights = notice.to
                file.cached = file.cached if notice.to else None
                if file.is_closed and notice.to & smb2.RH != smb2.RH:
                    self.forget(file)
                elif notice.needs_ack:
                    self.client.ack_lease(notice.key, notice.to)

    def catch_up(self):
        """SMB does not confirm the loss of R, so its notice may still be on the way."""
        self.client.echo()
        self.answer_breaks()

    def may_hold(self, file):
        return file.rights == smb2.RWH

    def fetch(self, file):
        try:
            return self.client.read(file.handle)
        except Refused as refusal:
            if str(refusal) != "END_OF_FILE":
                raise
            return b""

    def forget(self, file):
        self.flush(file)
        self.client.close(file.handle)
        self.files.remove(file)

    def forget_closed(self, name):
        for file in [file for file in self.files if file.name == name and file.is_closed]:
            self.forget(file)

    @on_its_thread
    def open(self, name, writes=False, denies=False):
        self.catch_up()
        for file in self.files:
            if file.name == name and file.is_closed and not (writes or denies):
                file.is_closed = False
                return file
        self.forget_closed(name)
        key = os.urandom(16)
        opened = self.client.create(name, smb2.OPEN_IF if writes else smb2.OPEN,
                                    0x12019F if writes else smb2.READING, 5 if denies else 7,
                                    lease=smb2.RWH, key=key)
        self.files.append(file := File(opened, name))
        file.key, file.rights = key, opened.lease or 0
        return file

    @on_its_thread
    def close(self, file):
        file.is_closed = True
        if file.rights & smb2.RH != smb2.RH:
            self.forget(file)

    @on_its_thread
    def truncate(self, name, size):
        file = self.open(name, writes=True)
        self.client.set(file.handle, smb2.END_OF_FILE, smb2.pack("Q", size))
        self.forget(file)

    @on_its_thread
    def rename(self, name, to):
        self.forget_closed(name)
        handle = self.client.create(name, smb2.OPEN, smb2.DELETING)
        self.client.rename(handle, to, True)
        self.client.close(handle)

    @on_its_thread
    def delete(self, name):
        self.client.delete(name)

    @on_its_thread
    def lock(self, file):
        self.client.lock(file.handle, *LOCKED)

    @on_its_thread
    def unlock(self, file):
        self.client.lock(file.handle, *LOCKED, smb2.UNLOCK)


class NfsNames:
    @on_its_thread
    def truncate(self, name, size):
        self.client.setattr(self.client.find(name), size=size)

    @on_its_thread
    def rename(self, name, to):
        self.client.rename(self.client.root, name, self.client.root, to)

    @on_its_thread
    def delete(self, name):
        self.client.remove(self.client.root, name)

    def fetch(self, file):
        return self.client.read(file.handle).data

    def catch_up(self):
        pass


class Nfs3Party(NfsNames, WireParty):
    """It is given nothing to cache under, and has neither opens nor locks."""

    holds_writes = caches_reads = has_locks = can_deny = False
    missing, barred = ["NOENT"], ["ACCES", "ACCESS"]

    def answer_breaks(self):
        pass

    def may_hold(self, file):
        return False

    @on_its_thread
    def open(self, name, writes=False, denies=False):
        try:
            return File(self.client.find(name), name)
        except Refused:
            if not writes:
                raise
        return File(self.client.create(self.client.root, name), name)

    def close(self, file):
        pass


class Nfs4Party(NfsNames, WireParty):
    """Keeps a closed file while it has a delegation, and opens the same name again under that."""

    missing, barred = ["NOENT"], ["SHARE_DENIED", "DENIED", "LOCKED", "ACCESS"]

    def answer_breaks(self):
        while self.client.callbacks:
            callback = self.client.callback(self.client.callbacks[0].op)
            files = [file for file in self.files
                     if file.rights and file.handle.handle == callback.handle]
            if callback.op == nfs4.CB_GETATTR:
                size = max((len(file.held or b"") for file in files), default=0)
                self.client.answer_callback(callback, nfs4.pack_attr(change=1, size=size))
                continue
            self.client.answer_callback(callback)
            for file in files:
                self.give_back(file)

    def may_hold(self, file):
        return file.rights == nfs4.WRITE

    def give_back(self, file):
        self.flush(file)
        if file.is_closed:
            self.client.close(file.handle)
            self.files.remove(file)
        if file.rights:
            self.client.delegreturn(file.handle.delegation)
        file.rights, file.cached = 0, None

    @on_its_thread
    def open(self, name, writes=False, denies=False):
        for file in [file for file in self.files if file.name == name and file.is_closed]:
            if not (writes or denies):
                file.is_closed = False
                return file
            self.give_back(file)
        options = {"deny": nfs4.WRITE * denies, "delegate": True, "owner": os.urandom(4).hex()}
        opened = (self.client.create(self.client.root, name, **options) if writes else
                  self.client.open(self.client.root, nfs4.READ, name=name, **options))
        self.files.append(file := File(opened, name))
        file.rights = opened.delegation.kind if opened.delegation else 0
        return file

    @on_its_thread
    def close(self, file):
        file.is_closed = True
        if not file.rights:
            self.give_back(file)

    @on_its_thread
    def rename(self, name, to):
        for file in [file for file in self.files if file.name == name]:
            self.give_back(file)
        super().rename(name, to)

    @on_its_thread
    def lock(self, file):
        file.locked = self.client.lock(file.handle, *LOCKED, owner=os.urandom(4).hex())

    @on_its_thread
    def unlock(self, file):
        self.client.unlock(file.locked, *LOCKED)
