"""Sessions whose connection is cut, stalls or loses one direction, or whose lease runs out."""

import errno
import fcntl
import os
import signal
import subprocess

import pytest

from harness import PATIENCE, program, run, wait_until
from library import (ASK_NONE, CREATE, DENY_WRITE, EXCLUSIVE, FOREVER, MANDATORY, NO_CACHE, POSIX,
                     READ, USUAL, WHOLE_FILE, WRITE)
from mounts import MIB, export, exported, failing, opened
from proxy import REPLIES, REQUESTS

pytestmark = pytest.mark.threaded


@pytest.fixture
def proxy(server, start_proxy):
    return start_proxy(server)


@pytest.fixture
def brief(start_server, start_proxy):
    """A server with a short lease. Its `proxy` leads to it."""
    server = start_server("--set", "session-lease=2s")
    server.proxy = start_proxy(server)
    return server


def mend(proxy):
    proxy.heal()
    proxy.cut()


def go_away(proxy, session):
    proxy.refuse()
    proxy.cut()
    session.await_event("disconnect")


def wait_for_lapse(server):
    wait_until(lambda: any(client["lapsed"] for client in server.admin("clients")))


@pytest.mark.parametrize("direction", [REQUESTS, REPLIES])
def test_an_append_runs_once(server, proxy, library, direction):
    a = library(server, proxy=proxy)
    file = a.open("log", USUAL | NO_CACHE)
    record = b"x" * 2000
    proxy.lose(direction)
    appending = a.start("append", file, record)
    if direction == REQUESTS:
        proxy.await_swallowed(direction, len(record))
    else:
        wait_until(lambda: exported(server, "log"))
    mend(proxy)
    a.finish(appending)
    assert exported(server, "log") == record


CHANGES = {
    "rename": (("rename", "old", "new"), ["new"]),
    "unlink": (("unlink", "old"), []),
    "mkdir": (("mkdir", "new"), ["new", "old"]),
    "link": (("link", "old", "new"), ["new", "old"]),
    "symlink": (("symlink", "old", "new"), ["new", "old"]),
    "create": (("open", 9, "new", WRITE | CREATE | EXCLUSIVE), ["new", "old"]),
}


@pytest.mark.parametrize("trouble", ["cut", "restart"])
@pytest.mark.parametrize("change", CHANGES)
def test_a_change_whose_reply_is_lost_succeeds_once(server, proxy, library, change, trouble):
    words, names = CHANGES[change]
    export(server, "old", 10)
    a = library(server, proxy=proxy)
    a.attributes("stat", "old")
    proxy.lose(REPLIES)
    changing = a.start(*words)
    wait_until(lambda: sorted(os.listdir(server.root)) == names)
    if trouble == "restart":
        server.restart()
    mend(proxy)
    a.finish(changing)
    assert sorted(os.listdir(server.root)) == names


@pytest.mark.parametrize("direction", [REQUESTS, REPLIES])
def test_a_connection_that_goes_deaf_is_replaced_within_the_lease(start_server, start_proxy,
                                                                  library, direction):
    server = start_server("--set", "session-lease=4500ms")
    proxy = start_proxy(server)
    a = library(server, proxy=proxy)
    file = a.open("log", USUAL | NO_CACHE)
    a.lock(file)
    proxy.lose(direction)
    proxy.heal()
    a.append(file, b"once")
    a.unlock(file)
    assert exported(server, "log") == b"once" and a.counter("reconnects") >= 1


def test_a_break_that_is_lost_is_sent_again(server, proxy, library):
    a, b = library(server, proxy=proxy), library(server)
    a.write(a.open("doc"), b"held", 0)
    with server.watch() as events:
        proxy.lose(REPLIES)
        opening = b.start("open", 1, "doc", READ)
        events.expect("break")
    proxy.await_swallowed(REPLIES, 100)
    mend(proxy)
    b.finish(opening)
    assert b.read(1) == b"held" and server.admin("status")["revoked"] == 0


def test_a_waiter_keeps_its_place_through_a_cut(server, proxy, library):
    holder, first, second = library(server), library(server, proxy=proxy), library(server)
    for session in holder, first, second:
        session.open("f", USUAL | ASK_NONE)
    holder.lock(1)
    waits = []
    for session in first, second:
        waits.append(session.start("lock", 1, POSIX, 0, 0, FOREVER))
        wait_until(lambda: len(server.admin("locks")) == 1 + len(waits))
    go_away(proxy, first)
    holder.unlock(1)
    proxy.heal()
    first.finish(waits[0])
    assert second.running(waits[1])
    first.unlock(1)
    second.finish(waits[1])


def test_the_cache_serves_while_the_server_is_away(server, proxy, library):
    data = export(server, "f", 1000)
    a = library(server, proxy=proxy)
    file = a.open("f")
    assert a.read(file) == data
    go_away(proxy, a)
    assert a.read(file) == data
    a.write(file, b"held", 0)
    proxy.heal()
    a.flush(file)
    assert exported(server, "f") == b"held" + data[4:]


def test_a_client_that_is_cut_off_stops_serving_and_holds_nobody_up(brief, library):
    export(brief, "f", 10)
    a, b = library(brief, proxy=brief.proxy, server_timeout="100ms"), library(brief)
    file = a.open("f", READ)
    a.read(file)
    brief.proxy.stall()
    b.write(b.open("f"), b"newer data", 0)
    b.sync()
    with failing(errno.ENOTCONN):
        a.read(file)
    brief.proxy.heal()
    a.await_event("reconnect")
    assert a.read(file) == b"newer data"


HOLDINGS = {
    "kept": (lambda a: a.open("f"), lambda a, f, ms: a.lock(f, POSIX, 0, 0, ms)),
    "posix": (lambda a: a.open("f", USUAL | ASK_NONE), lambda a, f, ms: a.lock(f, POSIX, 0, 0, ms)),
    "mandatory": (lambda a: a.open("f", USUAL | ASK_NONE),
                  lambda a, f, ms: a.lock(f, MANDATORY, 0, 9, ms)),
    "name": (lambda a: a.open_name("f"), lambda a, f, ms: a.lock(f, WHOLE_FILE, 0, 0, ms)),
    "unit": (lambda a: a.open_semaphore("f", 1), lambda a, f, ms: a.wait(f, ms)),
}


def test_locks_that_nobody_wanted_come_back_after_the_lease(brief, library):
    a, b = library(brief), library(brief)
    files = [a.open("kept"), a.open("sent", USUAL | ASK_NONE), a.open_name("name")]
    for file in files:
        a.lock(file)
    a.wait(a.open_semaphore("units", 1))
    a.freeze()
    wait_for_lapse(brief)
    wait_until(lambda: not [row for row in brief.admin("locks") if row["state"] == "held"])
    a.thaw()
    a.write(files[0], b"still mine", 0)
    for file in b.open("kept"), b.open("sent"), b.open_name("name"):
        with failing(errno.EAGAIN):
            b.lock(file)
    assert b.examine(b.open_semaphore("units", 1)) == (0, 2) and a.counter("lost-locks") == 0


@pytest.mark.parametrize("holding", HOLDINGS)
def test_a_lock_that_another_has_had_is_lost_for_good(brief, library, holding):
    open_it, take = HOLDINGS[holding]
    a, b = library(brief, proxy=brief.proxy), library(brief)
    mine = open_it(a)
    take(a, mine, 0)
    brief.proxy.stall()
    theirs = open_it(b)
    take(b, theirs, FOREVER)
    a.await_event("lapse")
    b.close(theirs)
    brief.proxy.heal()
    assert a.await_event("lost-lock") == "f"
    with failing(errno.ENOLCK):
        take(a, mine, 0)
    take(b, open_it(b), 0)
    assert a.counter("lost-locks") == 1


def test_a_write_that_is_held_up_does_not_land_under_anothers_lock(brief, library):
    a, b = library(brief, proxy=brief.proxy), library(brief)
    mine, theirs = (session.open("f", USUAL | NO_CACHE) for session in (a, b))
    a.lock(mine)
    brief.proxy.stall()
    writing = a.start("write", mine, b"too late", 0)
    b.lock(theirs, timeout_ms=FOREVER)
    brief.proxy.heal()
    with failing(errno.ENOLCK):
        a.finish(writing)
    assert exported(brief, "f") == b""


def test_writes_held_under_a_lock_that_is_lost_go_to_a_copy(brief, library):
    a, b = library(brief), library(brief)
    mine = a.open("f")
    a.lock(mine)
    a.write(mine, b"too late", 0)
    a.freeze()
    b.lock(b.open("f"))
    a.thaw()
    wait_until(lambda: a.counter("conflicts") == 1)
    copy, = brief.root.glob("f.conflict-*")
    assert (exported(brief, "f"), copy.read_bytes()) == (b"", b"too late")


@pytest.mark.parametrize("local", [False, True])
def test_a_server_that_stood_still_takes_no_lock_away(brief, library, local):
    a, b = library(brief, local=local), library(brief)
    impatient = library(brief, server_timeout="2500ms")
    mine, theirs = (session.open("f", USUAL | ASK_NONE) for session in (a, b))
    a.lock(mine)
    waiting = b.start("lock", theirs, POSIX, 0, 0, FOREVER)
    wait_until(lambda: len(brief.admin("locks")) == 2)
    brief.freeze()
    with failing(errno.ENOTCONN):
        impatient.open_name("longer than a lease")
    a.await_event("lapse")
    brief.thaw()
    a.write(mine, b"still mine", 0)
    assert b.running(waiting)
    a.unlock(mine)
    b.finish(waiting)


def test_a_session_that_has_expired_opens_its_files_again(start_server, start_proxy, library):
    server = start_server("--set", "session-lease=100ms")
    proxy = start_proxy(server)
    a = library(server, proxy=proxy)
    plain, log, guarded = a.open("plain"), a.open("log", USUAL | NO_CACHE), a.open(
        "guarded", USUAL | DENY_WRITE)
    proxy.lose(REPLIES)
    appending = a.start("append", log, b"once")
    wait_until(lambda: exported(server, "log"))
    go_away(proxy, a)
    wait_until(lambda: not server.admin("clients"))
    export(server, "guarded", 10)
    proxy.heal()
    with pytest.raises(OSError, match="may or may not"):
        a.finish(appending)
    a.write(plain, b"goes on", 0)
    a.sync()
    with failing(errno.ESTALE):
        a.read(guarded)
    assert (exported(server, "log"), exported(server, "plain")) == (b"once", b"goes on")


@pytest.mark.parametrize("level, survivors", [
    ("shares", []), ("read-only", ["read"]), ("all", ["read", "written", "locked"])])
def test_the_level_says_what_is_restored(server, proxy, library, level, survivors):
    for name in "read", "locked":
        export(server, name, 10)
    a = library(server, proxy=proxy, reconnect=level)
    files = {"read": a.open("read", READ), "written": a.open("written"),
             "locked": a.open("locked", READ)}
    a.lock(files["locked"], WHOLE_FILE)
    a.write(files["written"], b"held", 0)
    proxy.cut()
    a.await_event("reconnect")
    for name, file in files.items():
        if name in survivors:
            assert a.read(file)
        else:
            with failing(errno.ESTALE, errno.ENOLCK):
                a.read(file)
    a.mkdir("goes on")
    a.sync()
    assert exported(server, "written") == b"held"
    wait_until(lambda: len(server.admin("locks")) == (level == "all"))


def test_without_reconnection_the_first_loss_is_the_end(server, proxy, library):
    a = library(server, proxy=proxy, reconnect="none")
    proxy.cut()
    a.await_event("disconnect")
    with failing(errno.ENOTCONN):
        a.mkdir("d")
    assert a.counter("reconnects") == 0


def test_calls_fail_after_the_limit_and_work_again_later(server, proxy, library):
    a = library(server, proxy=proxy, server_timeout="1s")
    file = a.open("f", USUAL | NO_CACHE)
    a.lock(file)
    go_away(proxy, a)
    for _ in range(100):
        with failing(errno.ENOTCONN):
            a.append(file, b"never")
    proxy.heal()
    a.await_event("reconnect")
    a.append(file, b"later")
    a.unlock(file)
    assert exported(server, "f") == b"later"


def interrupt(session, thread):
    wait_until(lambda: session.interrupt() or not session.running(thread))


def test_an_interrupted_call_says_whether_it_may_have_run(server, proxy, library):
    a = library(server, proxy=proxy)
    file = a.open("f", USUAL | NO_CACHE)
    proxy.lose(REPLIES)
    sent = a.start("append", file, b"sent")
    wait_until(lambda: exported(server, "f"))
    go_away(proxy, a)
    unsent = a.start("mkdir", "d")
    for thread, number in (sent, errno.EIO), (unsent, errno.EINTR):
        interrupt(a, thread)
        with failing(number):
            a.finish(thread)
    proxy.heal()
    a.append(file, b", next")
    assert os.listdir(server.root) == ["f"] and a.read(file) == b"sent, next"


def test_what_an_interrupted_call_was_given_is_given_back(server, proxy, library):
    export(server, "other", 10)
    a = library(server, proxy=proxy)
    file = a.open("f", USUAL | ASK_NONE)
    a.attributes("stat", "other")
    proxy.lose(REPLIES)
    calls = a.start("lock", file, POSIX, 0, 0, FOREVER), a.start("open", 9, "other", WRITE)
    wait_until(lambda: server.admin("locks") and len(server.admin("opens")) == 2)
    go_away(proxy, a)
    for thread in calls:
        interrupt(a, thread)
        with failing(errno.EINTR):
            a.finish(thread)
    proxy.heal()
    wait_until(lambda: not server.admin("locks") and len(server.admin("opens")) == 1)


def test_a_wait_for_a_lock_ends_in_time_without_the_server(server, proxy, library):
    a, b = library(server, proxy=proxy), library(server)
    b.lock(b.open("f", USUAL | ASK_NONE))
    file = a.open("f", USUAL | ASK_NONE)
    go_away(proxy, a)
    with failing(errno.ETIMEDOUT):
        a.lock(file, timeout_ms=100)
    proxy.heal()
    a.await_event("reconnect")


@pytest.mark.parametrize("tries_again", [True, False])
def test_a_lock_that_is_granted_too_late_takes_nothing_with_it(server, proxy, library, tries_again):
    a, b = library(server, proxy=proxy), library(server)
    mine, theirs = (session.open("f", USUAL | ASK_NONE) for session in (a, b))
    a.lock(mine, POSIX, 10, 10)
    proxy.lose(REPLIES)
    late = a.start("lock", mine, POSIX, 0, 30, FOREVER)
    wait_until(lambda: server.admin("locks")[0]["range"] == "0+30")
    go_away(proxy, a)
    interrupt(a, late)
    with failing(errno.EINTR):
        a.finish(late)
    again = a.start("lock", mine, POSIX, 0, 30 if tries_again else 1, FOREVER)
    proxy.heal()
    a.finish(again)
    assert sorted(row["range"] for row in server.admin("locks")) == (
        ["0+30"] if tries_again else ["0+1", "10+10"])
    with failing(errno.EAGAIN):
        b.lock(theirs, POSIX, 15, 1)


def test_a_transfer_goes_on_through_a_cut(server, proxy):
    data = os.urandom(8 * MIB)
    with subprocess.Popen([program("tenure"), "put", "-", proxy.url + "/f", "--password-file",
                           server.password_file, "--fingerprint", server.fingerprint, "--state",
                           server.home / "client"], stdin=subprocess.PIPE) as put:
        for start in range(0, len(data), 2 * MIB):
            put.stdin.write(data[start:start + 2 * MIB])
            proxy.cut()
        put.stdin.close()
        assert put.wait(PATIENCE) == 0
    assert exported(server, "f") == data


def cut_off(proxy, here):
    proxy.refuse()
    proxy.cut()
    wait_until(lambda: not here.status()["connected"])


def start_waiting(*command):
    """Returns the process once it is inside a call on a mount."""
    process = subprocess.Popen(command)
    wait_until(lambda: "request_wait" in open(f"/proc/{process.pid}/wchan").read())
    return process


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_program_that_waits_on_a_mount_can_be_stopped(server, proxy, mount, number):
    here = mount(server, proxy.url)
    cut_off(proxy, here)
    process = start_waiting("mkdir", here / "d")
    process.send_signal(number)
    assert process.wait(PATIENCE) == -number
    proxy.heal()
    assert os.listdir(here) == []


def test_other_signals_do_not_fail_a_call_on_a_mount(server, proxy, mount):
    here = mount(server, proxy.url)
    cut_off(proxy, here)
    process = start_waiting(
        "python3", "-c", "import ctypes, signal, sys; signal.signal(signal.SIGALRM, lambda *_: 0);"
        "signal.setitimer(signal.ITIMER_REAL, 0.01, 0.01);"
        "result = ctypes.CDLL(None).mkdir(sys.argv[1].encode(), 0o755);"
        "signal.setitimer(signal.ITIMER_REAL, 0); sys.exit(result)", here / "d")
    with pytest.raises(subprocess.TimeoutExpired):
        process.wait(0.3)
    proxy.heal()
    assert process.wait(PATIENCE) == 0 and (server.root / "d").is_dir()


@pytest.mark.parametrize("by_signal", [None, signal.SIGTERM])
@pytest.mark.parametrize("fault", ["refuse", "stall"])
def test_a_mount_can_be_unmounted_without_its_server(brief, mount, fault, by_signal):
    here = mount(brief, brief.proxy.url)
    (here / "f").write_bytes(b"sent")
    with opened(here / "f") as file:
        os.fsync(file)
    getattr(brief.proxy, fault)()
    if fault == "refuse":
        brief.proxy.cut()
    waiting = start_waiting("mkdir", here / "d") if by_signal else None
    here.stop(by_signal=by_signal)
    assert not waiting or waiting.wait(PATIENCE) == 1


def test_a_mount_reports_a_lost_lock(brief, mount, agent):
    here, there, locker = mount(brief), mount(brief), agent()
    files = [locker(os.open, here / "db", os.O_CREAT | access)
             for access in (os.O_RDWR, os.O_WRONLY)]
    for start, file in enumerate(files):
        locker(fcntl.lockf, file, fcntl.LOCK_EX, 1, start)
    with here.frozen(), opened(there / "db") as theirs:
        fcntl.lockf(theirs, fcntl.LOCK_EX)
    for file in files:
        with failing(errno.ENOLCK):
            locker(os.write, file, b"unguarded")
    locker.kill()
    said = run("tenure", "status", here, status=1)
    assert "db: the locks on it are lost" in said.stdout and "lock" in said.stderr
    assert here.status()["lost-locks"] == 1 and "db: the locks on it are lost" in here.log()
    assert (here / "db").read_bytes() == b""
