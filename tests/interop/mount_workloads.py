#!/usr/bin/python3
"""Runs long workloads, each in a mount and against a tenured of its own.

A workload passes if its own checks do, and the mount and tenured then exit cleanly without a
sanitizer's report. TENURE_BUILD names the build, as for tests/e2e.
"""

import argparse
import contextlib
import hashlib
import os
import re
import signal
import sqlite3
import sys
import time
import traceback
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pytest

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "e2e"))

import mounts  # noqa: E402
from harness import SANITIZER, SOURCE, Server, unavailable  # noqa: E402
from mounts import MIB  # noqa: E402

SECONDS_FOR_A_WORKLOAD = 1800
CACHE_MIB, OVERHEAD_MIB, WALKED_FILES = 64, 64, 500_000


def tool(*command, **options):
    return mounts.tool(*command, timeout=SECONDS_FOR_A_WORKLOAD, **options)


def build(server, mount):
    """Tenure clones and builds itself."""
    if not (SOURCE / ".git").exists():
        unavailable("the sources are not a git checkout")
    here = mount()
    clone = here / "tenure"
    tool("git", "clone", "--no-local", SOURCE.as_uri(), clone)
    tool("autoreconf", "--install", cwd=clone)
    (clone / "build").mkdir()
    tool("../configure", cwd=clone / "build")
    said = tool("make", f"-j{os.cpu_count()}", cwd=clone / "build")
    assert "in the future" not in said and "skew" not in said, said
    assert "tenured" in tool(clone / "build" / "tenured", "--version")
    assert "  CC" not in tool("make", "V=0", cwd=clone / "build"), "a second make compiled"
    assert tool("git", "diff", "--stat", cwd=clone) == ""
    tool("git", "fsck", "--full", "--strict", cwd=clone)
    here.stop()
    tool("git", "fsck", "--full", "--strict", cwd=server.root / "tenure")


def git(server, mount):
    """A repository of the system's headers is packed in one mount and checked in another."""
    here, there = mount(), mount()
    tool("cp", "-a", "/usr/include", here / "repo")
    for command in ["init"], ["add", "."], ["commit", "-qm", "Add"], ["gc"], ["fsck", "--full"]:
        tool("git", "-c", "gc.auto=0", *command, cwd=here / "repo")
    assert tool("git", "status", "--porcelain", cwd=there / "repo") == ""
    assert tool("git", "fsck", "--full", cwd=there / "repo") == ""


def rsync(server, mount):
    """The system's headers are copied in, and then compared by checksum."""
    def differences(target):
        return tool(*command, "--checksum", "--dry-run", "--delete", "--itemize-changes", target)

    here = mount()
    command = ["rsync", "--archive", "--no-owner", "--no-group", "/usr/include/"]
    tool(*command, here / "copy")
    found = differences(here / "copy")
    here.stop()
    found += differences(server.root / "copy") + differences(here.start() / "copy")
    assert found == "", found


def fio(server, mount):
    """Verified writes, larger than the cache, which are verified again in the share itself."""
    jobs = {"sequential": "--rw=write --bs=1m", "random": "--rw=randwrite --bsrange=512-128k",
            "unaligned": "--rw=randwrite --bs=5000", "direct": "--rw=randwrite --bs=64k --direct=1",
            "mapped": "--rw=randwrite --bs=4k --ioengine=mmap",
            "parallel": "--rw=randwrite --bs=16k --numjobs=4 --size=32m --fsync=256"}

    def run_all(directory, *options):
        for name, job in jobs.items():
            tool("fio", f"--name={name}", f"--directory={directory}", "--size=128m",
                 "--verify=crc32c", "--verify_fatal=1", "--verify_state_save=0", *job.split(),
                 *options, cwd=server.home)

    here = mount(cache_size=f"{CACHE_MIB}M")
    run_all(here)
    here.stop()
    run_all(server.root, "--verify_only", "--direct=0")


def postmark(server, mount):
    """A mail spool's many small files."""
    here = mount()
    said = tool("postmark", input=f"set location {here}\nset number 5000\nset subdirectories 20\n"
                "set transactions 50000\nrun\nquit\n")
    assert "Error" not in said and "Deleting files...Done" in said, said
    here.stop()
    assert os.listdir(server.root) == []


def transfer(path, count):
    with contextlib.closing(sqlite3.connect(path, timeout=600, isolation_level=None)) as db:
        for number in range(count):
            db.executescript(f"""BEGIN IMMEDIATE;
                UPDATE account SET balance = balance - 1 WHERE id = {number % 100};
                UPDATE account SET balance = balance + 1 WHERE id = {number * 7 % 100};
                INSERT INTO log VALUES (randomblob(2000)); COMMIT""")


def sqlite(server, mount):
    """Four writers: in two mounts with a rollback journal, then in one with a write-ahead log."""
    here, there = mount(), mount()
    for journal, sides in ("delete", [here, there] * 2), ("wal", [here] * 4):
        with contextlib.closing(sqlite3.connect(here / journal)) as db, db:
            db.executescript(f"""PRAGMA journal_mode = {journal}; CREATE TABLE log(filler);
                CREATE TABLE account(id PRIMARY KEY, balance)""")
            db.executemany("INSERT INTO account VALUES (?, 10)", zip(range(100)))
        with ProcessPoolExecutor(4) as pool:
            list(pool.map(transfer, [side / journal for side in sides], [500] * 4))
        with contextlib.closing(sqlite3.connect(there / journal)) as db:
            found = [db.execute(query).fetchone()[0] for query in (
                "SELECT sum(balance) FROM account", "SELECT count(*) FROM log",
                "PRAGMA integrity_check")]
        assert found == [1000, 2000, "ok"], found


def digest(path):
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def memory(server, mount):
    """The mount keeps to its budget while it reads ten times that, and walks a huge tree."""
    def check_peak(after):
        status = Path(f"/proc/{here.pid}/status").read_text()
        peak = int(re.search(r"VmHWM:\s+(\d+) kB", status)[1]) / 1024
        print(f"    peak resident memory after {after}: {peak:.0f} MiB", flush=True)
        assert peak <= CACHE_MIB + OVERHEAD_MIB, f"more than {CACHE_MIB} + {OVERHEAD_MIB} MiB"

    if SANITIZER:
        pytest.skip("a sanitizer has memory of its own")
    # Half in files that the cache keeps, and half in one that streams through it.
    sizes = {"large": 5 * CACHE_MIB, **{f"part-{n}": 4 for n in range(5 * CACHE_MIB // 4)}}
    for name, size in sizes.items():
        with open(server.root / name, "wb") as file:
            file.writelines(os.urandom(MIB) for _ in range(size))
    for number in range(WALKED_FILES):
        folder = f"{server.root}/tree/{number // 10_000}/{number // 500}"
        if number % 500 == 0:
            os.makedirs(folder)
        os.mknod(f"{folder}/a-file-with-the-number-{number}")

    here = mount(cache_size=f"{CACHE_MIB}M")
    assert all(digest(here / name) == digest(server.root / name) for name in sizes)
    check_peak("reading")
    assert tool("find", here / "tree", "-type", "f", "-printf", "%s") == "0" * WALKED_FILES
    check_peak("walking")


WORKLOADS = {work.__name__: work for work in (build, git, rsync, fio, postmark, sqlite, memory)}


def run_workload(work):
    """Returns the verdict, and what is to be shown with it."""
    try:
        with contextlib.ExitStack() as stack:
            def mount(**settings):
                made = mounts.Mount(server, lifetime=SECONDS_FOR_A_WORKLOAD, **settings)
                stack.callback(made.discard)
                return made.start()

            server = Server()
            stack.callback(server.discard)
            work(server.start(), mount)
    except pytest.skip.Exception as reason:
        return "skipped", str(reason)
    except (Exception, pytest.fail.Exception):
        return "FAILED", traceback.format_exc()
    return "passed", ""


def main():
    listing = "".join(f"\n  {name:10}{work.__doc__}" for name, work in WORKLOADS.items())
    parser = argparse.ArgumentParser(description=__doc__, epilog="workloads:" + listing,
                                     formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="WORKLOAD", help="all by default")
    names = parser.parse_args().names or WORKLOADS
    if unknown := set(names) - set(WORKLOADS):
        parser.error(f"there is no workload {unknown.pop()}; there are {', '.join(WORKLOADS)}")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that nothing stays mounted
    verdicts = []
    for name in names:
        began = time.monotonic()
        verdict, detail = run_workload(WORKLOADS[name])
        verdicts.append(verdict)
        print(f"{verdict:7} {time.monotonic() - began:6.1f} s  {name}", *detail.splitlines(),
              sep="\n    ", flush=True)
    return 1 if "FAILED" in verdicts else 0


if __name__ == "__main__":
    sys.exit(main())
