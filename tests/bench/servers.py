"""The servers that are compared, and each one's client."""

import json
import os
import re
import shutil
import socket
import subprocess
import time
from pathlib import Path

PASSWORD = "bench-password"

# Samba at its best on a local disk. With its defaults, reads are several times slower.
SMB_CONF = """[global]
server role = standalone server
interfaces = 127.0.0.1
bind interfaces only = yes
smb ports = {port}
disable netbios = yes
load printers = no
disable spoolss = yes
use sendfile = yes
aio read size = 0
aio write size = 0
log file = {home}/log
{directories}
[share]
path = {home}/share
read only = no
"""


def output_of(*command, **options):
    done = subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
                          text=True, **options)
    if done.returncode or "NT_STATUS" in done.stdout:
        raise SystemExit(f"{command[0]} failed: {done.stdout[-500:]}")
    return done.stdout


class Server:
    def __init__(self, home):
        self.home, self.root = home, home / "share"
        self.root.mkdir(parents=True)
        self.process = None

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.process.terminate()
        self.process.wait()

    def family(self, pid=None):
        yield pid or self.process.pid
        for children in Path(f"/proc/{pid or self.process.pid}/task").glob("*/children"):
            for child in children.read_text().split():
                yield from self.family(int(child))

    def memory_kib(self, kind):
        """`kind` is Rss, or Pss, which counts a shared page once among those who map it."""
        return sum(int(re.search(rf"^{kind}: +(\d+)", Path(f"/proc/{pid}/smaps_rollup").read_text(),
                                 re.M)[1]) for pid in self.family())


class Tenure(Server):
    def __init__(self, home, build):
        super().__init__(home)
        self.build = build
        (home / "password").write_text(PASSWORD)
        self.process = subprocess.Popen(
            [build / "tenured", "--state", home / "state", "--port", "0", "--smb-port", "off",
             "--user", "nobody", "--password-file", home / "password", "--set", "run-as=root",
             self.root], stdout=subprocess.PIPE, text=True)
        if "ready\n" not in self.process.stdout:
            raise SystemExit("tenured did not start")
        status = json.loads(output_of(build / "tenurectl", "--state", home / "state", "--json",
                                      "status"))
        self.url = f"tenure://nobody@127.0.0.1:{status['port']}/share"
        self.settings = {"password-file": home / "password", "fingerprint": status["fingerprint"],
                         "state": home / "client"}

    def client(self, *words):
        output_of(self.build / "tenure", *words,
                  *(f"--{key}={value}" for key, value in self.settings.items()))

    def load(self, name):
        return int(output_of(self.build / "tests/bin/bench-load", name, self.url,
                             *(word for pair in self.settings.items() for word in pair)))

    def put(self, local):
        self.client("put", "-r", local, self.url)

    def get(self, name, local):
        self.client("get", "-r", f"{self.url}/{name}", local)

    def breaks_per_second(self):
        return self.load("breaks")


class Samba(Server):
    port = 4450

    def __init__(self, home):
        super().__init__(home)
        shutil.chown(self.root, "nobody")
        keys = ["private dir", "lock directory", "state directory", "cache directory",
                "pid directory", "ncalrpc dir"]
        for key in keys:
            (home / key.split()[0]).mkdir()
        conf = home / "smb.conf"
        conf.write_text(SMB_CONF.format(
            port=self.port, home=home,
            directories="\n".join(f"{key} = {home / key.split()[0]}" for key in keys)))
        output_of("smbpasswd", "-c", conf, "-s", "-a", "nobody", input=f"{PASSWORD}\n" * 2)
        # It signals its whole process group when it ends.
        self.process = subprocess.Popen(
            ["smbd", "--foreground", "--no-process-group", "--configfile", conf],
            stdin=subprocess.DEVNULL, start_new_session=True)
        while self.process.poll() is None:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", self.port)) == 0:
                    break
            time.sleep(0.05)
        self.target = ["//127.0.0.1/share", "-p", self.port, "-U", f"nobody%{PASSWORD}", "-s",
                       os.devnull]

    def client(self, commands, protection):
        output_of("smbclient", *self.target, f"--client-protection={protection}", "-c", commands)

    # Large files are encrypted, as Tenure's are. Small ones are not, which favours Samba.
    def put(self, local):
        if local.is_dir():
            self.client(f"lcd {local.parent}; prompt; recurse; mput {local.name}", "off")
        else:
            self.client(f"put {local} {local.name}", "encrypt")

    def get(self, name, local):
        if local.is_dir():
            self.client(f"lcd {local}; prompt; recurse; mget {name}", "off")
        else:
            self.client(f"get {name} {local}", "encrypt")

    def breaks_per_second(self):
        said = output_of("smbtorture", *self.target, "--option=torture:timelimit=5",
                         "smb2.bench.oplock1", cwd=self.home)
        return float(re.findall(r"([\d.]+) ops/second", said)[-1])
