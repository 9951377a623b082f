"""A power cut, on a real file system: what the server had not synced is gone, and is sent again.

It needs root, a loop device and mkfs.ext4, and so runs only under `make check-faults`.
"""

import fcntl
import os
import struct
import subprocess

import pytest

from harness import need_root
from mounts import MIB, exported, opened, tool

SHUT_DOWN, WITHOUT_FLUSHING = 0x8004587D, 2


@pytest.fixture
def disk(server):
    need_root("mount a file system")
    image = server.home / "disk"
    tool("mkfs.ext4", "-q", image, "256M")
    server.stop()
    tool("mount", "-o", "loop,commit=600", image, server.root)
    server.restart()
    yield image
    subprocess.run(["umount", "--lazy", server.root], check=True)


def cut_power(server, image):
    server.kill()
    with opened(server.root, os.O_RDONLY) as root:
        fcntl.ioctl(root, SHUT_DOWN, struct.pack("I", WITHOUT_FLUSHING))
    tool("umount", server.root)
    tool("mount", "-o", "loop", image, server.root)
    for journal in (server.state / "sessions").iterdir():
        journal.unlink()


def test_a_file_that_one_mount_wrote_is_whole(server, disk, mount):
    data = os.urandom(10 * MIB)
    here = mount(server, write_delay=0)
    with opened(here / "f") as file:
        os.fsync(file)
        for offset in range(0, len(data), MIB):
            os.write(file, data[offset:offset + MIB])
        assert exported(server, "f") == data
        cut_power(server, disk)
        assert exported(server, "f") != data
        server.restart()
        os.fsync(file)
    assert exported(server, "f") == (here / "f").read_bytes() == data


def test_a_log_that_two_clients_append_to_is_whole(server, disk, library):
    clients = [library(server, write_delay=0) for _ in range(2)]
    for client in clients:
        client.flush(client.open("log"))
    records = [b"record %d\n" % number for number in range(200)]
    for number, record in enumerate(records):
        clients[number % 2].append(1, record)
    cut_power(server, disk)
    assert exported(server, "log") == b""
    server.restart()
    clients[0].append(1, b"after\n")
    for client in clients:
        client.flush(1)
    assert exported(server, "log") == b"".join(records) + b"after\n"
