"""The servers that are compared, and each one's client."""

import contextlib
import json
import os
import re
import shutil
import socket
import subprocess
import time
from pathlib import Path

PASSWORD = "bench-password"
SECONDS = 3  # of each timed load, as in load.c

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

GANESHA_CONF = """
NFS_CORE_PARAM {{
    Bind_addr = 127.0.0.1; NFS_Port = {nfs_port}; MNT_Port = {mount_port}; Protocols = 3, 4;
    Enable_NLM = false; Enable_RQUOTA = false; Enable_UDP = false; mount_path_pseudo = true;
}}
NFSV4 {{ Graceless = true; RecoveryRoot = "{home}"; }}
EXPORT {{
    Export_Id = 1; Path = "{home}/share"; Pseudo = /share; Access_Type = RW;
    Squash = No_Root_Squash; SecType = sys; FSAL {{ Name = VFS; }}
}}
"""


def output_of(*command, **options):
    done = subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
                          text=True, **options)
    if done.returncode or "NT_STATUS" in done.stdout:
        raise SystemExit(f"{command[0]} failed: {done.stdout[-500:]}")
    return done.stdout


@contextlib.contextmanager
def unmounting(directory, process):
    """Ends a mount that `process` serves in the foreground."""
    try:
        yield directory
    finally:
        subprocess.run(["fusermount3", "-u", "-z", directory])
        try:
            process.communicate(timeout=60)
        finally:
            process.kill()
    if process.returncode:
        raise SystemExit(f"{process.args[0]} ended with status {process.returncode}")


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

    def await_listener(self, port):
        while self.process.poll() is None:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    return
            time.sleep(0.05)
        raise SystemExit(f"{self.process.args[0]} did not start")

    def family(self, pid=None):
        yield pid or self.process.pid
        for children in Path(f"/proc/{pid or self.process.pid}/task").glob("*/children"):
            for child in children.read_text().split():
                yield from self.family(int(child))

    def cpu_seconds(self):
        """Samba's children count only once it has reaped them, so this waits for it to settle."""
        time.sleep(0.3)
        rows = (Path(f"/proc/{pid}/stat").read_text().rsplit(")")[-1].split()
                for pid in self.family())
        return sum(int(ticks) for row in rows for ticks in row[11:15]) / os.sysconf("SC_CLK_TCK")

    def memory_kib(self, kind):
        """`kind` is Rss, or Pss, which counts a shared page once among those who map it."""
        return sum(int(re.search(rf"^{kind}: +(\d+)", Path(f"/proc/{pid}/smaps_rollup").read_text(),
                                 re.M)[1]) for pid in self.family())


class SmbClient:
    """Samba's clients, against either server."""

    def __init__(self, server):
        self.server, self.root = server, server.root
        self.target = ["//127.0.0.1/share", "-p", server.smb_port, "-U", f"nobody%{PASSWORD}",
                       "-s", os.devnull]

    def run(self, commands, protection="off"):
        return output_of("smbclient", *self.target, f"--client-protection={protection}", "-c",
                         commands)

    def put(self, local, protection):
        if local.is_dir():
            self.run(f"lcd {local.parent}; prompt; recurse; mput {local.name}", protection)
        else:
            self.run(f"put {local} {local.name}", protection)

    def get(self, name, local, protection):
        if local.is_dir():
            self.run(f"lcd {local}; prompt; recurse; mget {name}", protection)
        else:
            self.run(f"get {name} {local}", protection)

    def torture(self, case, pattern):
        """The operations that it did, going by its last report of their rate."""
        said = output_of("smbtorture", *self.target, f"--option=torture:timelimit={SECONDS}", case,
                         cwd=self.server.home)
        return float(re.findall(pattern, said)[-1]) * SECONDS

    def breaks(self):
        return self.torture("smb2.bench.oplock1", r"([\d.]+) ops/second")

    def opens(self):
        return self.torture("smb2.bench.path-contention-shared", r"open\[num/s=(\d+)")


class NativeClient:
    """Tenure's own, which always encrypts."""

    def __init__(self, server):
        self.server, self.root = server, server.root
        self.url = f"tenure://nobody@127.0.0.1:{server.status['port']}/share"
        self.settings = {"password-file": server.home / "password", "state": server.home / "client",
                         "fingerprint": server.status["fingerprint"]}

    def run(self, *words):
        output_of(self.server.build / "tenure", *words,
                  *(f"--{key}={value}" for key, value in self.settings.items()))

    def load_command(self, name):
        return [self.server.build / "tests/bin/bench-load", name, self.url,
                *(word for pair in self.settings.items() for word in pair)]

    def load(self, name):
        return int(output_of(*self.load_command(name)))

    def put(self, local, protection):
        self.run("put", "-r", local, self.url)

    def get(self, name, local, protection):
        self.run("get", "-r", f"{self.url}/{name}", local)

    def breaks(self):
        return self.load("breaks")

    def mounted(self, port, *options, name="mount"):
        directory = self.server.home / name
        directory.mkdir(exist_ok=True)
        process = subprocess.Popen(
            [self.server.build / "tenure", "mount", "--foreground",
             f"tenure://nobody@127.0.0.1:{port}/share", directory, *options,
             *(f"--{key}={value}" for key, value in self.settings.items())],
            stdout=subprocess.PIPE, text=True)
        if "ready\n" not in process.stdout:
            raise SystemExit("tenure mount did not start")
        return unmounting(directory, process)


class Tenure(Server):
    def __init__(self, home, build, *options):
        super().__init__(home)
        self.build, self.options = build, options
        (home / "password").write_text(PASSWORD)
        self.port = self.smb_port = 0
        self.start()

    def start(self):
        """After kill(), it has the same ports."""
        state = self.home / "state"
        self.process = subprocess.Popen(
            [self.build / "tenured", "--state", state, f"--port={self.port}",
             f"--smb-port={self.smb_port}", "--user", "nobody", "--password-file",
             self.home / "password", "--set", "run-as=root", *self.options, self.root],
            stdout=subprocess.PIPE, text=True)
        if "ready\n" not in self.process.stdout:
            raise SystemExit("tenured did not start")
        self.ready_time = time.perf_counter()
        self.status = json.loads(output_of(self.build / "tenurectl", "--state", state, "--json",
                                           "status"))
        self.port, self.smb_port = self.status["port"], self.status["smb_port"]
        self.nfs_port = self.mount_port = self.status["nfs_port"]

    def kill(self):
        self.process.kill()
        self.process.communicate()


class Sftp(Server):
    """OpenSSH's sftp-server on a plain socket, for sshfs. It asks for no password."""

    program = "/usr/lib/openssh/sftp-server"

    def __init__(self, home):
        super().__init__(home)
        if not (shutil.which("sshfs") and shutil.which(self.program)):
            raise SystemExit("install sshfs and openssh-sftp-server")
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.listener.settimeout(10)
        self.port = self.listener.getsockname()[1]

    def __exit__(self, *exception):
        self.listener.close()

    @contextlib.contextmanager
    def mounted(self, port):
        """`port` must lead to self.port."""
        directory = self.home / "mount"
        directory.mkdir(exist_ok=True)
        sshfs = subprocess.Popen(["sshfs", "-f", "-o", f"directport={port}",
                                  f"127.0.0.1:{self.root}", directory])
        with unmounting(directory, sshfs):
            with self.listener.accept()[0] as connection:
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self.process = subprocess.Popen([self.program], stdin=connection, stdout=connection)
            while not directory.is_mount():
                if sshfs.poll() is not None:
                    raise SystemExit("sshfs did not start")
                time.sleep(0.01)
            yield directory
        self.process.wait()


class Samba(Server):
    smb_port = 4450

    def __init__(self, home):
        super().__init__(home)
        shutil.chown(self.root, "nobody")
        keys = ["private dir", "lock directory", "state directory", "cache directory",
                "pid directory", "ncalrpc dir"]
        for key in keys:
            (home / key.split()[0]).mkdir()
        conf = home / "smb.conf"
        conf.write_text(SMB_CONF.format(
            port=self.smb_port, home=home,
            directories="\n".join(f"{key} = {home / key.split()[0]}" for key in keys)))
        output_of("smbpasswd", "-c", conf, "-s", "-a", "nobody", input=f"{PASSWORD}\n" * 2)
        # It signals its whole process group when it ends.
        self.process = subprocess.Popen(
            ["smbd", "--foreground", "--no-process-group", "--configfile", conf],
            stdin=subprocess.DEVNULL, start_new_session=True)
        self.await_listener(self.smb_port)


class Ganesha(Server):
    """It needs a portmapper, and listens on all addresses whatever it is told."""

    nfs_port, mount_port = 20490, 20491

    def __init__(self, home):
        super().__init__(home)
        # Version 4.3 needs a second address.
        output_of("ip", "address", "replace", "127.0.0.2/8", "dev", "lo")
        conf = home / "ganesha.conf"
        conf.write_text(GANESHA_CONF.format(home=home, nfs_port=self.nfs_port,
                                            mount_port=self.mount_port))
        self.process = subprocess.Popen(
            ["ganesha.nfsd", "-F", "-f", conf, "-L", home / "log", "-p", home / "pid"],
            stdin=subprocess.DEVNULL)
        self.await_listener(self.mount_port)
