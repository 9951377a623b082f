"""NFS through a power cut, on a real file system. It needs what power_cut.py does."""

import os

import pytest

import nfs_rpc as r
from mounts import tool
from power_cut import cut_power, disk  # noqa: F401

pytestmark = pytest.mark.usefixtures("disk")


@pytest.fixture
def server(nfs_server):
    return nfs_server


@pytest.fixture
def nfs(server, disk, nfs_connect, nfs_version):  # noqa: F811
    return nfs_connect(server, nfs_version)


@pytest.mark.parametrize("last", ["create", "mkdir", "rename", "remove", "commit", "stable-write"])
def test_what_was_acknowledged_is_there(server, nfs, last):
    root, file = nfs.root, nfs.create(nfs.root, "f").handle
    nfs.write(file, 0, b"unstable")
    request, names, data = {
        "create": (nfs.Op.create(root, "new"), ["f", "new"], None),
        "mkdir": (nfs.Op.mkdir(root, "new"), ["f", "new"], None),
        "rename": (nfs.Op.rename(root, "f", root, "new"), ["new"], None),
        "remove": (nfs.Op.remove(root, "f"), [], None),
        "commit": (nfs.Op.commit(file), ["f"], b"unstable"),
        "stable-write": (nfs.Op.write(file, 0, b"and stable", r.FILE_SYNC), ["f"], b"and stable"),
    }[last]
    nfs.run(request)
    cut_power(server, server.home / "disk")
    assert sorted(set(os.listdir(server.root)) - {"lost+found"}) == names
    server.restart()
    nfs.come_back()
    assert data is None or nfs.read(file).data == data


def test_handles_survive_a_new_device_number(server, nfs):
    folder, image = nfs.mkdir(nfs.root, "d"), server.home / "disk"
    file, device = nfs.put("d/f"), server.root.stat().st_dev
    attr = nfs.getattr(file)
    server.stop()
    second = tool("losetup", "--find", "--show", image).strip()
    try:
        tool("umount", server.root)
        tool("mount", second, server.root)
    finally:
        tool("losetup", "--detach", second)  # it goes when it is unmounted
    assert server.root.stat().st_dev != device
    server.restart()
    nfs.come_back()
    assert nfs.names(folder) == ["f"] and nfs.getattr(file) == attr
    assert nfs.share_root("share") == nfs.root
