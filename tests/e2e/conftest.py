import contextlib
import signal
import subprocess

import pytest

pytest.register_assert_rewrite("harness", "mounts", "native", "nfs3", "nfs4", "nfs_rpc", "smb2",
                               "smb_tools")

import nfs3  # noqa: E402
import nfs4  # noqa: E402
import smb2  # noqa: E402
from harness import Server, need_root, unavailable  # noqa: E402
from library import Library  # noqa: E402
from mounts import Agent, Mount  # noqa: E402
from native import Client, Disconnected  # noqa: E402
from proxy import Proxy  # noqa: E402


def pytest_configure(config):
    config.addinivalue_line("markers", "threaded: CI also runs it under ThreadSanitizer")
    config.addinivalue_line("markers", "peeks: it reads the share to see what has not been sent")
    # A shell's background job ignores these, and so would the programs that tests send them to.
    for number in signal.SIGINT, signal.SIGQUIT, signal.SIGHUP:
        if signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, lambda *_: None)


@pytest.fixture
def start_server(request):
    """Starts servers, with Server's arguments. Each must stop cleanly after the test."""
    # Under a kernel lease, the very look would have the writes sent.
    first = ["--set", "local-access=notify"] if request.node.get_closest_marker("peeks") else []
    with contextlib.ExitStack() as stack:

        def start(*arguments, **options):
            server = Server(*first, *arguments, **options)
            stack.callback(server.discard)
            return server.start()

        yield start


@pytest.fixture
def server(start_server):
    return start_server()


@pytest.fixture
def connect(start_server):
    """Logs native clients in, with Client's arguments, and off before the servers stop."""
    clients = []

    def connect(server, *arguments, **options):
        clients.append(Client(server, *arguments, **options))
        return clients[-1]

    yield connect
    for client in clients:
        with contextlib.suppress(Disconnected, OSError):
            client.log_off()
        client.hang_up()


@pytest.fixture
def client(server, connect):
    return connect(server)


@pytest.fixture
def other(server, connect):
    """A second client, which comes in by the Unix socket."""
    return connect(server, local=True)


@pytest.fixture
def library(start_server, start_proxy):
    """Connects sessions of libtenure, which hold writes back until they must let them go.

    With `proxy`, a session reaches the share through that; with `local`, by the Unix socket.
    """
    sessions = []

    def connect(server, path="", launcher=(), proxy=None, local=False, **settings):
        sessions.append(Library(launcher))
        for key, value in {"password": server.password, "fingerprint": server.fingerprint,
                           "state": server.home / "client", "write_delay": "1h",
                           "close_delay": "1h", **settings}.items():
            sessions[-1].set(key, value)
        if local:
            sessions[-1].set("state", server.state)
        sessions[-1].connect(f"{proxy.url}/{path}" if proxy else
                             server.local_url(path) if local else server.url(path))
        return sessions[-1]

    yield connect
    for session in sessions:
        session.end()


@pytest.fixture
def smb_server(start_server):
    return start_server("--smb-port", "0")


@pytest.fixture
def smb_connect(start_server):
    """Logs SMB clients in, with smb2.Client's arguments, and hangs up before the servers stop."""
    with contextlib.ExitStack() as stack:
        yield lambda *arguments, **options: stack.enter_context(smb2.Client(*arguments, **options))


@pytest.fixture
def smb(smb_server, smb_connect):
    return smb_connect(smb_server)


@pytest.fixture
def start_nfs(start_server):
    """Starts servers with all three doors and these KEY=VALUE settings, which trust root."""

    def start(*settings, arguments=(), **options):
        settings = [word for each in ("root-squash=no", *settings) for word in ("--set", each)]
        return start_server("--nfs-port", "0", "--smb-port", "0", *settings, *arguments, **options)

    return start


@pytest.fixture
def nfs_server(start_nfs):
    return start_nfs()


@pytest.fixture
def nfs_connect(start_server):
    """Connects clients of NFS version 3 or 4, and ends them before the servers stop."""
    with contextlib.ExitStack() as stack:

        def connect(server, version, *arguments, **options):
            client = {3: nfs3, 4: nfs4}[version].Client(server, *arguments, **options)
            stack.callback(client.end)
            return client

        yield connect


@pytest.fixture
def v3(nfs_server, nfs_connect):
    return nfs_connect(nfs_server, 3)


@pytest.fixture
def v4(nfs_server, nfs_connect):
    return nfs_connect(nfs_server, 4)


@pytest.fixture
def rival(nfs_server, nfs_connect):
    """A second client of version 4."""
    return nfs_connect(nfs_server, 4)


@pytest.fixture(params=[3, 4], ids=["v3", "v4"])
def nfs_version(request):
    return request.param


@pytest.fixture
def nfs(nfs_server, nfs_connect, nfs_version):
    """A client of each version in turn."""
    return nfs_connect(nfs_server, nfs_version)


@pytest.fixture
def mount_tmpfs(start_server):
    """Mounts a small file system on a directory, for the length of the test."""
    need_root("mount a file system")
    with contextlib.ExitStack() as stack:

        def mount(directory, size="1m"):
            directory.mkdir(exist_ok=True)
            done = subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={size}", "none", directory],
                                  capture_output=True, text=True)
            if done.returncode != 0:
                unavailable(f"cannot mount a tmpfs: {done.stderr}")
            stack.callback(subprocess.run, ["umount", "--lazy", directory], check=True)

        yield mount


@pytest.fixture
def start_proxy():
    """Returns a Proxy to a server's native door. Its `url` leads to the share."""
    with contextlib.ExitStack() as stack:

        def start(server, round_trip=0):
            proxy = stack.enter_context(Proxy(server.port, round_trip))
            proxy.url = server.url().replace(f":{server.port}/", f":{proxy.port}/")
            return proxy

        yield start


@pytest.fixture
def new_mount(start_server, start_proxy):
    """Makes Mounts, not yet started. Each must end cleanly, before its server and its proxy."""
    with contextlib.ExitStack() as stack:

        def make(*arguments, **settings):
            made = Mount(*arguments, **settings)
            stack.callback(made.discard)
            return made

        yield make


@pytest.fixture
def mount(new_mount):
    """Mounts a share, with Mount's arguments."""
    return lambda *arguments, **settings: new_mount(*arguments, **settings).start()


@pytest.fixture
def agent(new_mount):
    """Starts Agents, and ends them before anything is unmounted."""
    with contextlib.ExitStack() as stack:

        def start():
            started = Agent()
            stack.callback(started.kill)
            return started

        yield start
