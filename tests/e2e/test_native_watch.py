"""Watching a directory through the native door."""

import pytest

import native as n
from native import JUST_OPENED, Op, refused

pytestmark = pytest.mark.threaded


def start_watching(client, path="d", **options):
    _, folder, first = client.run(Op.mkdir(path), Op.open(path, n.READ),
                                  Op.watch(JUST_OPENED, waits=False, **options))
    assert first == (b"", False)
    return folder


def listed(changes):
    assert not changes.overflowed
    return [(change[0], change[1:].decode()) for change in changes.data.split(b"\0")[:-1]]


def test_changes_are_kept_between_calls_whoever_made_them(client, other):
    folder = start_watching(client)
    other.run(Op.open("d/a"), Op.write(JUST_OPENED, 0, b"x"), Op.write(JUST_OPENED, 1, b"y"))
    client.run(Op.rename("d/a", "d/b"), Op.set_attr("d/b", mode=0o600), Op.rename("d/b", "out"),
               Op.mkdir("d/e"), Op.mkdir("d/e/below"), Op.mkdir("beside"))
    assert listed(client.watch(folder)) == [
        (n.ADDED, "a"), (n.MODIFIED, "a"), (n.RENAMED_FROM, "a"), (n.RENAMED_TO, "b"),
        (n.MODIFIED, "b"), (n.REMOVED, "b"), (n.ADDED, "e")]
    assert listed(client.watch(folder, waits=False)) == []


def test_a_recursive_watch_waits_for_a_change_through_another_door(smb_server, smb, connect):
    client = connect(smb_server)
    folder = start_watching(client, recursive=True)
    client.run(Op.mkdir("d/e"), Op.watch(folder))
    waiting = client.park(Op.watch(folder))
    smb.create("d\\e\\f")
    assert listed(client.results(waiting)[0]) == [(n.ADDED, "e/f")]


@pytest.mark.parametrize("first, later", [(8, 4096), (4096, 8)])
def test_changes_that_do_not_fit_overflow(client, first, later):
    folder = start_watching(client, room=first)
    client.run(Op.mkdir("d/one"), Op.mkdir("d/two"))
    assert client.watch(folder, room=later) == (b"", True)
    client.remove("d/one")
    assert listed(client.watch(folder, room=later)) == [(n.REMOVED, "one")]


def test_a_wait_ends_by_a_cancel_a_close_or_a_removal(client, other):
    for path, status, end in (("a", "cancelled", lambda: client.cancel(waiting)),
                              ("b", "bad-handle", lambda: client.close(folder)),
                              ("c", "delete-pending", lambda: other.remove("c"))):
        folder = start_watching(client, path)
        waiting = client.park(Op.watch(folder))
        end()
        assert client.reply(waiting).status == status


def test_it_needs_a_directory_that_is_open_for_reading(client):
    for target, status in ((client.open("f"), "not-a-directory"), ("", "invalid"),
                           (client.open("", 0), "access-denied")):
        with refused(status):
            client.watch(target)
