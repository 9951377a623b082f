"""libtenure on a machine whose memory is short, or faulty."""

import contextlib
import os
import subprocess
from pathlib import Path

import pytest

from harness import need_root, unavailable, wait_until
from library import READ

MIB = 1 << 20


def test_memory_is_given_back_while_it_is_short(server, library, tmp_path):
    need_root("show one process another /proc/meminfo")
    report, content = tmp_path / "meminfo", os.urandom(4 * MIB)
    report.write_text("MemTotal: 1000000 kB\nMemAvailable: 900000 kB\n")
    launcher = ["unshare", "--mount", "sh", "-c", 'mount --bind "$0" /proc/meminfo && exec "$1"',
                report]
    if subprocess.run([*launcher, "true"]).returncode != 0:
        unavailable("cannot make a mount namespace")
    (server.root / "doc").write_bytes(content)
    a = library(server, launcher=launcher)
    file = a.open("doc", READ)
    assert a.read(file, 4 * MIB) == content and a.counter("cached-bytes") >= 4 * MIB
    report.write_text("MemTotal: 1000000 kB\nMemAvailable: 10000 kB\n")
    wait_until(lambda: a.counter("cached-bytes") <= MIB)
    assert a.read(file, 4 * MIB) == content


def replace_in_memory(pid, old, new):
    """Passes over the sanitizers' huge regions, which hold no data of the program's."""
    with open(f"/proc/{pid}/mem", "r+b", buffering=0) as memory:
        for line in Path(f"/proc/{pid}/maps").read_text().splitlines():
            span, access = line.split()[:2]
            start, end = (int(address, 16) for address in span.split("-"))
            if access != "rw-p" or end - start > 64 * MIB:
                continue
            with contextlib.suppress(OSError):
                region, at = os.pread(memory.fileno(), end - start, start), -1
                while (at := region.find(old, at + 1)) >= 0:
                    os.pwrite(memory.fileno(), new, start + at)


@pytest.mark.parametrize("checksums", ["yes", "no"])
def test_a_block_that_goes_bad_in_memory(server, library, checksums):
    content = os.urandom(50_000)
    sample = content[30_000:][:32]
    (server.root / "doc").write_bytes(content)
    a = library(server, memory_checksums=checksums)
    file = a.open("doc", READ)
    assert a.read(file) == content
    a.freeze()
    replace_in_memory(a.process.pid, sample, sample[::-1])
    a.thaw()
    expected = (content, 1) if checksums == "yes" else (content.replace(sample, sample[::-1]), 0)
    assert (a.read(file), a.counter("damaged-blocks")) == expected
