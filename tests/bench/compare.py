#!/usr/bin/env python3
"""compare.py BUILD [MEASUREMENT]...

Runs the same work against Tenure and Samba in turns, on loopback in a network namespace of its
own, and prints the medians. Needs root, and the packages samba, smbclient and samba-testsuite.
The shares are in $TMPDIR; the client's files are in memory.
"""

import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from servers import SECONDS, NativeClient, Samba, SmbClient, Tenure

ROUNDS, BIG_MIB, SMALL_FILES, LISTED, IDLE_CLIENTS = 3, 1024, 5000, 50000, 50


def timed(client, work, *arguments, amount=None, replacing=None):
    """Returns the rate, and the server's microseconds for each unit. A load gives its amount."""
    cpu = client.server.cpu_seconds()
    if replacing:  # at the last moment: a virtual machine is slow to reuse memory freed long ago
        replacing.unlink(missing_ok=True)
    start = time.perf_counter()
    result = work(*arguments)
    amount, seconds = (amount, time.perf_counter() - start) if amount else (result, SECONDS)
    return amount / seconds, (client.server.cpu_seconds() - cpu) / amount * 1e6


def put_big(client, local, protection):
    found = timed(client, client.put, local / "big", protection, amount=BIG_MIB,
                  replacing=client.root / "big")
    assert (client.root / "big").stat().st_size == BIG_MIB << 20
    return found


def get_big(client, local, protection):
    if not (client.root / "source").exists():
        shutil.copy(local / "big", client.root / "source")
        os.sync()
    return timed(client, client.get, "source", Path(os.devnull), protection, amount=BIG_MIB)


def put_small(client, local, protection):
    """Earlier copies are kept: ext4 is slow to make files where many have just been removed."""
    if (client.root / "small").exists():
        (client.root / "small").rename(tempfile.mkdtemp(dir=client.root))
    found = timed(client, client.put, local / "small", protection, amount=SMALL_FILES)
    assert len(os.listdir(client.root / "small")) == SMALL_FILES
    return found


def get_small(client, local, protection):
    if not (client.root / "small").exists():
        shutil.copytree(local / "small", client.root / "small")
    with tempfile.TemporaryDirectory(dir=local) as target:
        found = timed(client, client.get, "small", Path(target), protection, amount=SMALL_FILES)
        assert len(os.listdir(Path(target) / "small")) == SMALL_FILES
    return found


def list_wide(client, local, protection):
    def list_all():
        assert client.run("ls wide/*").count(".txt") == LISTED

    if not (client.root / "wide").exists():
        (client.root / "wide").mkdir()
        for number in range(LISTED):
            (client.root / "wide" / f"file-{number}.txt").touch()
    return timed(client, list_all, amount=LISTED)


def break_oplocks(client, local, protection):
    return timed(client, client.breaks)


def open_and_close(client, local, protection):
    return timed(client, client.opens)


# Each has its unit, Tenure's client, and how SMB is protected.
MEASUREMENTS = {
    "put": (put_big, "MiB", NativeClient, "encrypt"),
    "get": (get_big, "MiB", NativeClient, "encrypt"),
    "put-small": (put_small, "file", NativeClient, "off"),
    "get-small": (get_small, "file", NativeClient, "off"),
    "oplock-break": (break_oplocks, "break", NativeClient, "off"),
    **{f"smb-{name}-{protection}": (work, "MiB", SmbClient, protection)
       for protection in ("off", "sign", "encrypt")
       for name, work in (("put", put_big), ("get", get_big))},
    "smb-put-small": (put_small, "file", SmbClient, "off"),
    "smb-get-small": (get_small, "file", SmbClient, "off"),
    "smb-list-wide": (list_wide, "entry", SmbClient, "off"),
    "smb-open-close": (open_and_close, "open", SmbClient, "off"),
    "smb-oplock-break": (break_oplocks, "break", SmbClient, "off"),
}


def side_by_side(ours, theirs, width=26):
    medians = [statistics.median(values) for values in (ours, theirs)]
    cells = (f"{median:.0f} ({min(values):.0f} to {max(values):.0f})"
             for median, values in zip(medians, (ours, theirs)))
    return "".join(f"{cell:{width}}" for cell in cells) + f"{medians[0] / medians[1]:.2f}"


def compare(name, tenure, samba, local):
    """The first round only warms up."""
    work, unit, client, protection = MEASUREMENTS[name]
    rounds = [[work(each, local, protection) for each in (client(tenure), SmbClient(samba))]
              for _ in range(1 + ROUNDS)]
    (our_rates, our_cpu), (their_rates, their_cpu) = (zip(*side) for side in zip(*rounds[1:]))
    print(f"{name:18}{unit + '/s':14}{side_by_side(our_rates, their_rates)}")
    print(f"{'':18}{'CPU us/' + unit:14}{side_by_side(our_cpu, their_cpu)}", flush=True)


def kib_for_idle_client(server):
    """Of anonymous memory: the clients would take their share of the libraries' pages."""
    before = server.memory_kib("Pss_Anon")
    command = ["smbclient", *map(str, SmbClient(server).target)]
    clients = [subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
               for _ in range(IDLE_CLIENTS)]
    time.sleep(5)
    assert all(client.poll() is None for client in clients)
    grown = server.memory_kib("Pss_Anon") - before
    for client in clients:
        client.communicate("quit\n")
    return grown // IDLE_CLIENTS


def make_files(local):
    block = os.urandom(1 << 20)
    with open(local / "big", "wb") as big:
        big.writelines([block] * BIG_MIB)
    (local / "small").mkdir()
    for number in range(SMALL_FILES):
        (local / "small" / f"file-{number}.txt").write_bytes(block[:4096])


def isolate():
    """Runs this program again in a network namespace of its own."""
    if not os.environ.get("TENURE_BENCH_ISOLATED"):
        os.environ["TENURE_BENCH_ISOLATED"] = "yes"
        os.execvp("unshare", ["unshare", "--net", sys.executable, *sys.argv])
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)


def main(build, names):
    with (tempfile.TemporaryDirectory() as home,
          tempfile.TemporaryDirectory(dir="/dev/shm") as local,
          Tenure(Path(home) / "tenure", build) as tenure,
          Samba(Path(home) / "samba") as samba):
        os.chmod(home, 0o755)
        make_files(Path(local))
        for kind in ("Rss", "Pss"):
            print(f"at rest, {kind}: Tenure {tenure.memory_kib(kind)} KiB, "
                  f"Samba {samba.memory_kib(kind)} KiB")
        print(f"for an idle SMB client: Tenure {kib_for_idle_client(tenure)} KiB, "
              f"Samba {kib_for_idle_client(samba)} KiB")
        print("requests for 1,000 open-append-close cycles:", NativeClient(tenure).load("appends"))
        print(f"{'':32}{'Tenure':26}{'Samba':26}ratio")
        for name in names or MEASUREMENTS:
            compare(name, tenure, samba, Path(local))


if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(MEASUREMENTS) or os.geteuid() != 0:
        sys.exit(f"{__doc__}The measurements: {', '.join(MEASUREMENTS)}.")
    isolate()
    main(Path(sys.argv[1]).resolve(), sys.argv[2:])
