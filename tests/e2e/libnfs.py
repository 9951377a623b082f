"""NFSv3 through libnfs, a client that shares nothing with tenured."""

import ctypes
import functools
import os
from ctypes import POINTER, Structure, byref, c_char_p, c_uint64, c_void_p

from harness import PATIENCE, unavailable


class Stat(Structure):
    _fields_ = [(name, c_uint64) for name in """dev ino mode nlink uid gid rdev size blksize blocks
        atime mtime ctime atime_nsec mtime_nsec ctime_nsec used""".split()]


class Space(Structure):
    _fields_ = [(name, c_uint64) for name in """bsize frsize blocks bfree bavail files ffree favail
        fsid flag namemax""".split()]


class Entry(Structure):
    """The start of a struct nfsdirent."""

    _fields_ = [("next", c_void_p), ("name", c_char_p), ("inode", c_uint64),
                ("type", ctypes.c_uint32), ("mode", ctypes.c_uint32), ("size", c_uint64)]


@functools.cache
def load():
    # By its number, since later ones take the arguments of reads and writes in another order.
    for name in "libnfs.so.13", "libnfs.so.14":
        try:
            library = ctypes.CDLL(name)
        except OSError:
            continue
        library.nfs_init_context.restype = library.nfs_parse_url_dir.restype = c_void_p
        library.nfs_get_error.restype = c_char_p
        library.nfs_readdir.restype = POINTER(Entry)
        return library
    unavailable("libnfs 4 or 5 is not installed")


class Client:
    """A mount. A function of libnfs that has no method here is one too, without its nfs_."""

    def __init__(self, port, export, **options):
        self.library = load()
        self.context = c_void_p(self.library.nfs_init_context())
        # Only an address can give it the ports.
        options = {"version": 3, "nfsport": port, "mountport": port, "dircache": 0, **options}
        url = f"nfs://127.0.0.1{export}?" + "&".join(f"{k}={v}" for k, v in options.items())
        parsed = c_void_p(self.library.nfs_parse_url_dir(self.context, url.encode()))
        self.library.nfs_destroy_url(parsed)
        self.library.nfs_set_timeout(self.context, PATIENCE * 1000)
        try:
            self.mount("127.0.0.1", export)
        except OSError:
            self.end()
            raise

    def end(self):
        self.library.nfs_destroy_context(self.context)

    def call(self, name, *arguments):
        arguments = (os.fsencode(each) if isinstance(each, str) else each for each in arguments)
        result = getattr(self.library, "nfs_" + name)(self.context, *arguments)
        if result < 0:
            raise OSError(-result, os.fsdecode(self.library.nfs_get_error(self.context) or b""))
        return result

    def __getattr__(self, name):
        return functools.partial(self.call, name)

    def fetch(self, result, name, *arguments):
        self.call(name, *arguments, byref(result))
        return result

    def open(self, path, flags=os.O_RDWR):
        return self.fetch(c_void_p(), "open", path, flags)

    def create(self, path, flags=0, mode=0o644):
        return self.fetch(c_void_p(), "create", path, flags, mode)

    def read(self, file, offset=0, length=4096):
        room = ctypes.create_string_buffer(length)
        count = self.pread(file, c_uint64(offset), c_uint64(length), room)
        return room.raw[:count]

    def write(self, file, offset, data):
        assert self.pwrite(file, c_uint64(offset), c_uint64(len(data)), data) == len(data)

    def truncate(self, path, size):
        self.call("truncate", path, c_uint64(size))

    def set_times(self, path, accessed, modified):
        self.utimes(path, (ctypes.c_long * 4)(accessed, 0, modified, 0))

    def stat(self, path):
        return self.fetch(Stat(), "lstat64", path)

    def fstat(self, file):
        return self.fetch(Stat(), "fstat64", file)

    def space(self):
        return self.fetch(Space(), "statvfs64", "/")

    def readlink(self, path):
        room = ctypes.create_string_buffer(4096)
        self.call("readlink", path, room, len(room))
        return os.fsdecode(room.value)

    def list(self, path):
        """Each entry's name, inode number and size, without . and .., sorted."""
        directory, found = self.fetch(c_void_p(), "opendir", path), []
        while entry := self.library.nfs_readdir(self.context, directory):
            if entry[0].name not in (b".", b".."):
                found.append((os.fsdecode(entry[0].name), entry[0].inode, entry[0].size))
        self.library.nfs_closedir(self.context, directory)
        return sorted(found)
