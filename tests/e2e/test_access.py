"""Who may come in, what each may do, and that nothing leads out of a share."""

import os
import pwd
import threading

import pytest

import native as n
from harness import need_root
from native import JUST_OPENED, Name, Op, refused

CHANGES = [
    Op.open("f", n.WRITE), Op.open("f", n.DELETE), Op.open("new", n.READ),
    Op.open("f", n.READ, disposition=n.OVERWRITE), Op.write("f", 0, b"x"),
    Op.change_space("f", n.RESIZE, 0), Op.copy("f", 0, 1, "f", 9), Op.set_attr("f", mode=0),
    Op.mkdir("new"), Op.symlink("new", "f"), Op.link("f", "new"), Op.remove("f"),
    Op.rename("f", "new"), Op.set_xattr("f", "user.a", b""), Op.remove_xattr("f", "user.a"),
]


def assert_can_only_read(server, client, status):
    (server.root / "f").write_bytes(b"text")
    assert not client.session.may_write
    handle = client.open("f", n.READ)
    for step in *CHANGES, Op.set_attr(handle, mode=0), Op.link(handle, "new"):
        with refused(status):
            client.run(step)
    assert client.read(handle) == b"text" and os.listdir(server.root) == ["f"]


def steps_through(path):
    """Each way to use a path whose last component is a name, existing or not."""
    return [
        Op.open(path), Op.stat(path), Op.read(path), Op.write(path, 0, b"x"), Op.list(path),
        Op.set_attr(path, mode=0o777), Op.get_xattr(path, "user.a"), Op.mkdir(path),
        Op.symlink(path, "x"), Op.remove(path), Op.link(path, "stolen"), Op.link("f", path),
        Op.rename(path, "stolen"), Op.rename("f", path, True), Op.copy(path, 0, 9, "f", 0),
    ]


def test_login(server, connect):
    for status, options in [
        ("login-failed", {"password": "wrong"}),
        ("login-failed", {"user": "nobody"}),
        ("login-failed", {"user": ""}),
        ("no-share", {"share": "missing"}),
    ]:
        with refused(status):
            connect(server, **options)
    assert connect(server, user="TESTER", share="Share").session.may_write
    browser = connect(server, share="")
    assert browser.shares() == {"share": True}
    with refused("no-share"):
        browser.stat("")


def test_read_only(start_server, connect):
    server = start_server("--read-only")
    assert_can_only_read(server, connect(server), "read-only")
    assert_can_only_read(server, connect(server, local=True), "read-only")


def test_read_and_write_lists(start_server, connect):
    server = start_server("--set", "read-list=reader", "--set", "write-list=someone, Writer")
    for name in "reader", "writer", "unlisted":
        server.admin("user", action="add", name=name, password=server.password)
    assert_can_only_read(server, connect(server, "reader"), "access-denied")
    assert connect(server, "writer").write("f", 4, b"!").attr.size == 5
    with refused("access-denied"):
        connect(server, "unlisted")
    assert connect(server, "unlisted", share="").shares() == {}


def test_guests(start_server, connect, tmp_path):
    config = tmp_path / "tenured.conf"
    config.write_text("[share open]\npath = .\nguest = yes\nwrite-list = *\n"
                      "[share drop]\npath = .\nguest = yes\n")
    server = start_server("--config", config)
    assert connect(server, "", share="").shares() == {"open": False, "drop": True}
    with refused("access-denied"):
        connect(server, "")
    with refused("access-denied"):
        connect(server, "", share="open").mkdir("d")
    connect(server, "", share="drop").mkdir("d")
    assert (tmp_path / "d").is_dir()


def test_a_reader_cannot_make_up_a_size(start_server, connect):
    server = start_server("--guest", "--set", "write-list=*")
    guest, other = connect(server, ""), connect(server)
    (server.root / "f").touch()
    guest.open("f", n.READ, rights=n.BATCH)
    waiting = other.park(Op.stat("f"))
    guest.report_size(guest.notice(), 999)
    assert other.results(waiting)[0].size == 0


def test_no_path_leads_out(server, client):
    outside = server.home / "outside"
    outside.mkdir()
    (outside / "secret").write_bytes(b"secret")
    before = (outside / "secret").stat()
    client.open("f")
    inner = client.mkdir("d").id
    for name, text in ("up", ".."), ("abs", outside), ("last", "../outside/secret"), ("o", "o"):
        client.symlink(name, text)
    for path in ("../outside/secret", "d/../../outside/new", "/../outside/secret", "..",
                 "up/outside/secret", "abs/secret", "abs/new", Name("last", follow=True),
                 Name("../../outside/secret", inner), Name("../up/share/f", inner)):
        for step in steps_through(path):
            with refused("outside-share"):
                client.run(step)
    with refused("path-not-found"):
        client.stat(str(outside / "secret"))
    with refused("symlink"):
        client.stat("o/x")
    with refused("unsupported"):
        client.set_attr("last", mode=0o777)
    client.set_attr("last", modified=1)
    assert (outside / "secret").stat() == before and os.listdir(outside) == ["secret"]
    assert client.stat(Name("../f", inner)).id == client.stat("/d/.././f").id


def test_an_id_does_not_lead_out(start_server, connect, tmp_path):
    (tmp_path / "secret").write_bytes(b"secret")
    server = start_server(f"second={tmp_path}")
    client = connect(server)
    foreign = connect(server, share="second").open("secret").attr.id
    moved = client.mkdir("d").id
    (server.root / "d").rename(server.home / "d")
    for step in Op.read(foreign), Op.open(foreign), Op.mkdir(Name("x", moved)):
        with refused("stale"):
            client.run(step)


@pytest.mark.threaded
def test_a_racing_rename_does_not_lead_out(server, client):
    outside, name = server.home / "outside", server.root / "d"
    for directory in outside, server.root / "real":
        directory.mkdir()
        (directory / "f").write_text(directory.name)
    (server.root / "link").symlink_to("../outside")
    done = threading.Event()

    def swap():
        while not done.is_set():
            for spare in server.root / "real", server.root / "link":
                spare.rename(name)
                os.sched_yield()
                name.rename(spare)

    swapper = threading.Thread(target=swap)
    swapper.start()
    try:
        seen = set()
        for _ in range(500):
            seen.update(client.reply(client.send(Op.read("d/f"), Op.open("d/new"))).results[:1])
    finally:
        done.set()
        swapper.join()
    assert seen <= {b"real"} and os.listdir(outside) == ["f"]


def test_the_reserved_folder_is_out_of_reach(server, client):
    (server.root / ".tenure").mkdir()
    client.run(Op.open("f"), Op.symlink("link", ".tenure"))
    for step in *steps_through(".tenure"), *steps_through("link/x"):
        with refused("access-denied"):
            client.run(step)
    assert sorted(entry.name for entry in client.list("").entries) == ["f", "link"]


def test_a_share_does_not_give_away_the_state_inside_it(server, connect):
    server.stop()
    client = connect(server.start(f"home={server.home}"), share="home")
    (server.state / "deeper").mkdir()
    client.run(Op.open("f"), Op.symlink("link", "state"))
    state, = [entry.attr.id for entry in client.list("", "state").entries]
    for path in ("state", "state/certificate.pem", "state/deeper/new", "link/state.db", state,
                 Name("state.db", state)):
        for step in steps_through(path):
            with refused("access-denied"):
                client.run(step)
    client.run(Op.mkdir("share/d"), Op.open("share/d/f"))


def assert_acts_as(server, client, uid):
    (server.root / "private").write_bytes(b"root's")
    (server.root / "private").chmod(0o600)
    (server.root / "closed").mkdir(0o700)
    for step in (Op.open("private", n.READ), Op.read("private"), Op.write("private", 0, b"x"),
                 Op.set_attr("private", mode=0o666), Op.list("closed"), Op.open("closed/new")):
        with refused("access-denied"):
            client.run(step)
    made = client.run(Op.open("f", mode=0o400), Op.write(JUST_OPENED, 0, b"x"), Op.mkdir("d"))
    assert made[0].attr.uid == made[2].uid == (server.root / "f").stat().st_uid == uid
    with refused("access-denied"):  # though the shared descriptor could write
        client.open("f", n.WRITE)


def test_running_without_root(start_server, connect):
    need_root("start the server as another user")
    nobody = pwd.getpwnam("nobody").pw_uid
    server = start_server(owner=nobody)
    assert_acts_as(server, connect(server), nobody)


@pytest.mark.threaded
@pytest.mark.parametrize("chosen_by", ["run-as", "owner"])
def test_root_acts_as_another_account(server, connect, chosen_by):
    need_root("act as another user")
    nobody = pwd.getpwnam("nobody").pw_uid
    server.stop()
    if chosen_by == "owner":
        os.chown(server.root, nobody, -1)
        server.start()
    else:
        server.root.chmod(0o777)
        server.start("--set", "run-as=nobody")
    assert_acts_as(server, connect(server), nobody)
    server.admin("user", action="add", name="still-root-elsewhere")
