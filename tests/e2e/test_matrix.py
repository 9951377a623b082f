"""Every ordered pair of those who can use a share. docs/consistency.md has the same in prose."""

import contextlib

import pytest

import parties
from harness import wait_until
from parties import Barred

pytestmark = pytest.mark.threaded

KINDS = ("library", "mount", "smb", "nfs3", "nfs4", "local")


@pytest.fixture
def party(nfs_server, library, mount, smb_connect, nfs_connect):
    makers = {
        "library": lambda: parties.LibraryParty(library(nfs_server)),
        "mount": lambda: parties.MountParty(mount(nfs_server, write_delay="1h", close_delay="1h",
                                                  read_ahead=0)),
        "smb": lambda: parties.SmbParty(smb_connect(nfs_server)),
        "nfs3": lambda: parties.Nfs3Party(nfs_connect(nfs_server, 3)),
        "nfs4": lambda: parties.Nfs4Party(nfs_connect(nfs_server, 4, minor=1)),
        "local": lambda: parties.LocalParty(nfs_server.root),
    }
    with contextlib.ExitStack() as stack:

        def make(kind):
            made = makers[kind]()
            made.kind = kind
            stack.callback(made.end)
            return made

        yield make


@contextlib.contextmanager
def opened(who, name, **options):
    file = who.open(name, **options)
    try:
        yield file
    finally:
        who.close(file)


@contextlib.contextmanager
def cached(who, name):
    with opened(who, name) as file:
        assert who.read(file) == b"old text"
        assert not who.caches_reads or who.is_caching(file)
        yield file


def sees(first, second, name, data):
    """A local program's change of a name is noticed only once it has been made."""
    if second.kind == "local" and first.caches_reads:
        wait_until(lambda: first.get(name) == data)
    assert first.get(name) == data


def read_after_cached_write(first, second, name):
    with opened(first, name, writes=True) as file:
        first.write(file, b"new")
        assert not first.holds_writes or first.is_holding(file)
        assert second.get(name) == b"new text"
        first.write(file, b"two")
        assert second.get(name) == b"two text"


def write_under_cached_read(first, second, name):
    with cached(first, name) as file:
        for data in b"new", b"two":
            second.put(name, data)
            assert first.read(file) == data + b" text"


def truncate(first, second, name):
    with cached(first, name) as file:
        second.truncate(name, 3)
        assert first.read(file) == b"old"


def rename_over(first, second, name):
    with cached(first, name):
        second.put(name + ".new", b"another file")
    second.rename(name + ".new", name)
    sees(first, second, name, b"another file")


def delete(first, second, name):
    with cached(first, name):
        pass
    second.delete(name)
    sees(first, second, name, None)


def share_mode(first, second, name):
    """Only some can deny, and the kernel has no way to refuse a local program."""
    with opened(first, name, denies=True) as file:
        assert first.read(file) == b"old text"
        if first.can_deny and second.kind != "local":
            with pytest.raises(Barred):
                second.put(name, b"new")
            assert first.read(file) == second.get(name) == b"old text"
        else:
            second.put(name, b"new")
            assert first.read(file) == b"new text"
    second.put(name, b"two")
    assert first.get(name) == b"two text"


def lock(first, second, name):
    """Only SMB's locks bar writes, and never a local program's."""
    with opened(first, name, writes=True) as held:
        if first.has_locks:
            first.lock(held)
        with opened(second, name, writes=True) as wanted:
            if second.has_locks and first.has_locks:
                with pytest.raises(Barred):
                    second.lock(wanted)
            is_barred = first.kind == "smb" and second.kind != "local"
            with pytest.raises(Barred) if is_barred else contextlib.nullcontext():
                second.write(wanted, b"new")
            assert first.read(held) == (b"old text" if is_barred else b"new text")
            if first.has_locks:
                first.unlock(held)
            if second.has_locks:
                second.lock(wanted)
                second.unlock(wanted)


CASES = (read_after_cached_write, write_under_cached_read, truncate, rename_over, delete,
         share_mode, lock)


@pytest.mark.parametrize("second", KINDS)
@pytest.mark.parametrize("first", KINDS)
def test_each_sees_what_the_other_does(nfs_server, party, first, second):
    for case in CASES:
        (nfs_server.root / case.__name__).write_bytes(b"old text")
    first, second = party(first), party(second)
    for case in CASES:
        case(first, second, case.__name__)
    assert nfs_server.admin("status")["revoked"] == 0
