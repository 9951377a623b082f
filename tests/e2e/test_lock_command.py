"""tenure lock and tenure sem: who runs when, the exit status, signals, and a lock that is lost."""

import contextlib
import errno
import fcntl
import os
import pty
import select
import signal
import subprocess
import sys
import termios

import pytest

from harness import PATIENCE, assert_no_report, program, run
from library import WHOLE_FILE
from locking import await_waiters, locks
from mounts import failing, opened

pytestmark = pytest.mark.threaded

STOPPING = [signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT]
LEASE = "session-lease=3s"

# It names each signal that it gets, and ends with the status that it reads.
COMMAND = [sys.executable, "-uSc", """
import signal, sys, threading
def report():
    while True:
        print(signal.sigwait(signal.valid_signals()).name)
signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
threading.Thread(target=report, daemon=True).start()
print("started")
sys.exit(int(sys.stdin.readline() or 0))
"""]


def login(server):
    return ["--password-file", server.password_file, "--fingerprint", server.fingerprint,
            "--state", server.home / "client"]


def tenure(server, *words, **options):
    return run("tenure", *login(server), *words, **options)


def is_free(server, *words):
    done = tenure(server, *words, "--nonblock", "--", "echo", "ran", status=None)
    assert (done.returncode, done.stdout) in [(0, "ran\n"), (1, "")], done.stderr
    assert done.returncode == 0 or done.stderr.endswith(("holds the lock\n", "no unit is free\n"))
    return done.returncode == 0


class Holder:
    """tenure, in a session of its own, with COMMAND to run."""

    def __init__(self, server, *words, terminal=None, ignored=()):
        def prepare():
            for number in STOPPING:
                signal.signal(number, signal.SIG_IGN if number in ignored else signal.SIG_DFL)
            if terminal:
                fcntl.ioctl(terminal, termios.TIOCSCTTY, 0)

        self.process = subprocess.Popen(
            [program("tenure"), *map(str, [*login(server), *words]), "--", *COMMAND], bufsize=0,
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE,
            start_new_session=True, preexec_fn=prepare)

    def line(self):
        assert select.select([self.process.stdout], [], [], PATIENCE)[0], "no line came"
        return self.process.stdout.readline().decode().removesuffix("\n")

    def started(self):
        assert self.line() == "started"
        return self

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)
        os.waitpid(self.process.pid, os.WUNTRACED)

    def end(self, status=0):
        """Has the command return that. Gives tenure's status, further output, and its errors."""
        output, errors = self.process.communicate(b"%d\n" % status, PATIENCE)
        assert_no_report(errors)
        return self.process.returncode, output.decode(), errors.decode()


@pytest.fixture
def spawn(start_server, start_proxy):
    with contextlib.ExitStack() as stack:

        def spawn(*arguments, **options):
            holder = Holder(*arguments, **options)
            stack.enter_context(holder.process)
            stack.callback(holder.process.kill)
            return holder

        yield spawn


@pytest.fixture(params=["file", "directory", "name", "semaphore"])
def naming(request):
    """Gives the words for one kind of lock, in the share at an address."""
    return lambda url: {"file": ["lock", url + "/doc"], "directory": ["lock", url],
                        "name": ["lock", "--name", "job", url],
                        "semaphore": ["sem", "--count", 1, url, "job"]}[request.param]


def test_commands_run_one_at_a_time_and_in_order(server, spawn, naming):
    words = naming(server.url())
    holders = [spawn(server, *words).started()]
    assert not is_free(server, *words)
    for count in (1, 2):
        holders.append(spawn(server, *words))
        await_waiters(server, count)
    assert holders[0].end(7) == (7, "", "")
    holders[1].started()
    assert len(locks(server, "waiting")) == 1
    assert holders[1].end() == holders[2].started().end() == (0, "", "")
    assert server.admin("locks") == server.admin("opens") == []


def test_shared_holders_keep_out_only_the_exclusive(server, spawn):
    spawn(server, "lock", "--shared", server.url("doc")).started()
    assert is_free(server, "lock", "--shared", server.url("doc"))
    assert not is_free(server, "lock", server.url("doc"))


def test_a_semaphore_keeps_its_first_count_while_it_is_in_use(server, spawn):
    holders = [spawn(server, "sem", "--count", 2, server.url(), "job").started() for _ in "ab"]
    assert not is_free(server, "sem", "--count", 3, server.url(), "job")
    assert is_free(server, "sem", "--count", 1, server.url(), "another")
    holders[0].end()
    assert is_free(server, "sem", "--count", 1, server.url(), "job")


def test_a_wait_times_out(server, spawn, naming):
    spawn(server, *naming(server.url())).started()
    done = tenure(server, *naming(server.url()), "--timeout", "50ms", "--", "echo", status=1)
    assert done.stdout == "" and "timed out" in done.stderr


def test_the_file_is_made_and_others_can_use_it(server, spawn, library):
    tenure(server, "lock", server.url("doc"), "--", "true", umask=0o027)
    assert (server.root / "doc").stat().st_mode & 0o777 == 0o640
    holder = spawn(server, "lock", server.url("doc")).started()
    holder.freeze()
    a = library(server)
    file = a.open("doc")
    a.write(file, b"text", 0)
    a.lock(file)
    a.rename("doc", "moved")
    with failing(errno.EAGAIN):
        a.lock(file, WHOLE_FILE)
    assert a.read(file) == b"text"
    holder.process.send_signal(signal.SIGCONT)
    assert holder.end() == (0, "", "")


def test_read_access_is_enough(start_server):
    server = start_server("--read-only")
    (server.root / "doc").touch()
    assert is_free(server, "lock", server.url("doc"))
    said = tenure(server, "lock", server.url("new"), "--", "true", status=1).stderr
    assert "new: " in said and "read-only" in said


def test_a_directory_has_one_lock_by_any_path(server, spawn):
    (server.root / "dir").mkdir()
    (server.root / "link").symlink_to("dir")
    spawn(server, "lock", server.url("dir")).started()
    assert not is_free(server, "lock", server.url("link/"))
    assert is_free(server, "lock", server.url())
    tenure(server, "lock", server.url("missing/"), "--", "true", status=1)
    assert sorted(os.listdir(server.root)) == ["dir", "link"]


def test_it_meets_flock_on_a_mount(server, mount, spawn):
    with opened(mount(server) / "doc") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        holder = spawn(server, "lock", server.url("doc"))
        await_waiters(server)
        fcntl.flock(file, fcntl.LOCK_UN)
        holder.started()
        with failing(errno.EAGAIN):
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)


@pytest.mark.parametrize("command, status, said", [
    (["sh", "-c", "exit 42"], 42, ""), (["sh", "-c", "kill -KILL $$"], 137, ""),
    (["/no/such/program"], 127, "cannot run /no/such/program"), (["/"], 126, "cannot run /")])
def test_the_status_is_the_commands(server, command, status, said):
    done = tenure(server, "lock", server.url("doc"), "--", *command, status=status)
    assert said in done.stderr and done.stderr.count("\n") == bool(said)
    assert server.admin("locks") == []


def test_all_after_the_dashes_is_the_commands(server):
    words = ["--help", "-r", "--", "--timeout", ""]
    done = tenure(server, "lock", server.url("doc"), "--shared", "--", "printf", "%s,", *words)
    assert done.stdout == ",".join(words) + ","


def test_the_command_inherits_no_descriptor_and_no_signal_setting(server):
    def disturb():
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])

    def output_of(*command):
        return tenure(server, "lock", server.url(), "--", *command, preexec_fn=disturb).stdout

    assert output_of("ls", "/proc/self/fd").split() == ["0", "1", "2", "3"]  # 3 is the listing
    masks = output_of("grep", "^Sig[BI]", "/proc/self/status").split()[1::2]
    assert [int(mask, 16) % (1 << 31) for mask in masks] == [0, 0]  # 32 and 33 are libc's own


@pytest.mark.parametrize("words, said", [
    ("lock URL", "usage: tenure lock"), ("lock URL --", "usage: tenure lock"),
    ("lock URL true", "usage: tenure lock"), ("lock -- URL true", "usage: tenure lock"),
    ("-- lock URL true", "usage: tenure lock"), ("lock URL URL -- true", "usage: tenure lock"),
    ("lock --count 1 URL -- true", "usage: tenure lock"), ("ls --nonblock URL", "usage: tenure ls"),
    ("sem --count 1 URL -- true", "usage: tenure sem"),
    ("sem --count 1 --shared URL job -- true", "usage: tenure sem"),
    ("sem URL job -- true", "needs --count"), ("sem --count 0 URL job -- true", "needs --count"),
    ("sem --count 4294967296 URL job -- true", "needs --count"),
    ("sem --count 1 URL/path job -- true", "leave /path out"),
    ("lock --name= URL -- true", "1 to 255"), (f"lock --name={'n' * 256} URL -- true", "1 to 255"),
    ("lock --timeout soon URL -- true", "--timeout soon"),
    ("lock --timeout 1000h URL -- true", "--timeout 1000h"),
    ("lock --timeout 1 --nonblock URL -- true", "not both"),
    ("lock --signal 0 URL -- true", "--signal 0"), ("lock --signal NO URL -- true", "--signal NO"),
    ("lock tenure:/// -- true", "names no share")], ids=lambda text: text[:40])
def test_wrong_usage(tmp_path, words, said):
    words = words.replace("URL", "tenure:///share").split()
    assert said in run("tenure", "--state", tmp_path, *words, status=2).stderr


@pytest.mark.parametrize("number", STOPPING)
def test_a_signal_ends_the_wait(server, spawn, number):
    spawn(server, "lock", server.url("doc")).started()
    waiter = spawn(server, "lock", server.url("doc"))
    await_waiters(server)
    waiter.process.send_signal(number)
    assert waiter.end() == (1, "", "tenure: share/doc: a signal has ended the wait\n")
    assert locks(server, "waiting") == []


def test_a_signal_ends_the_wait_for_a_server_that_is_away(server, spawn):
    spawn(server, "lock", server.url("doc")).started()
    waiter = spawn(server, "lock", server.url("doc"))
    await_waiters(server)
    server.kill()
    waiter.process.terminate()
    assert waiter.end()[:2] == (1, "")


def test_signals_are_passed_on_and_the_lock_is_kept(server, spawn):
    holder = spawn(server, "lock", server.url("doc")).started()
    for number in STOPPING:
        holder.process.send_signal(number)
        assert holder.line() == number.name
    assert not is_free(server, "lock", server.url("doc"))
    assert holder.end(5) == (5, "", "")


def test_a_signal_that_was_ignored_is_not_passed_on(server, spawn):
    holder = spawn(server, "lock", server.url("doc"), ignored=[signal.SIGHUP]).started()
    holder.process.send_signal(signal.SIGHUP)
    holder.process.terminate()
    assert holder.line() == "SIGTERM"


def test_a_terminals_signals_reach_the_command_once(server, spawn):
    keyboard, terminal = pty.openpty()
    holder = spawn(server, "lock", server.url("doc"), terminal=terminal).started()
    holder.freeze()  # or the command might get two before it takes one, and see them as one
    os.write(keyboard, b"\x03")
    assert holder.line() == "SIGINT"
    holder.process.terminate()
    holder.process.send_signal(signal.SIGCONT)
    assert holder.line() == "SIGTERM"
    os.close(terminal)
    os.close(keyboard)
    assert holder.line() == "SIGHUP"
    assert holder.end() == (0, "", "")


def test_the_command_is_signalled_if_tenure_is_killed(start_server, spawn):
    server = start_server("--set", LEASE)
    holder = spawn(server, "lock", "--signal", "usr1", server.url("doc")).started()
    holder.process.kill()
    assert holder.line() == "SIGUSR1"
    tenure(server, "lock", server.url("doc"), "--", "true")


@pytest.mark.parametrize("kill", [True, False])
def test_a_restart_disturbs_neither_holder_nor_waiter(start_server, spawn, naming, kill):
    server = start_server("--set", "session-lease=1m")
    words = naming(server.url())
    holder = spawn(server, *words).started()
    waiter = spawn(server, *words)
    await_waiters(server)
    server.restart(kill=kill)
    await_waiters(server)
    assert [row["pid"] for row in locks(server)] == [holder.process.pid]
    assert holder.end(9) == (9, "", "")
    assert waiter.started().end() == (0, "", "")


def test_a_cut_does_not_disturb_the_command(server, start_proxy, spawn):
    proxy = start_proxy(server)
    holder = spawn(server, "lock", proxy.url + "/doc").started()
    proxy.cut()
    assert not is_free(server, "lock", server.url("doc"))
    assert holder.end() == (0, "", "")
    assert server.admin("locks") == []


def test_an_administrators_close_signals_the_command(server, spawn, naming):
    holder = spawn(server, *naming(server.url()), "--signal", "SIGUSR2").started()
    run("tenurectl", "--state", server.state, "close", server.admin("opens")[0]["id"])
    assert holder.line() == "SIGUSR2"
    status, output, errors = holder.end()
    assert (status, output) == (3, "")
    assert "the lock is lost" in errors and errors.count("\n") == 1


@pytest.mark.parametrize("heals", [False, True])
def test_a_stall_past_the_lease_signals_the_command(start_server, start_proxy, spawn, heals):
    server = start_server("--set", LEASE)
    proxy = start_proxy(server)
    holder = spawn(server, "lock", proxy.url + "/doc").started()
    proxy.stall()
    assert holder.line() == "SIGTERM"
    if heals:
        proxy.heal()
    else:
        tenure(server, "lock", server.url("doc"), "--", "true")
    status, output, errors = holder.end()
    assert (status, output) == (3, "") and "can no longer be relied on" in errors


def test_a_loss_counts_even_if_the_command_has_ended_unwarned(start_server, spawn):
    server = start_server("--set", LEASE)
    holder = spawn(server, "lock", server.url("doc")).started()
    pid = holder.process.pid
    with open(f"/proc/{pid}/task/{pid}/children") as children:
        command = os.pidfd_open(int(children.read()))
    holder.freeze()
    tenure(server, "lock", server.url("doc"), "--", "true")
    holder.process.stdin.write(b"0\n")
    assert select.select([command], [], [], PATIENCE)[0]
    os.close(command)
    holder.process.send_signal(signal.SIGCONT)
    status, _, errors = holder.end()
    assert status == 3 and "may have run without it" in errors


def test_a_lapse_while_waiting_does_no_harm(start_server, start_proxy, spawn):
    server = start_server("--set", LEASE)
    proxy = start_proxy(server)
    holder = spawn(server, "lock", server.url("doc")).started()
    waiter = spawn(server, "lock", proxy.url + "/doc")
    await_waiters(server)
    proxy.stall()
    await_waiters(server, 0)
    proxy.heal()
    await_waiters(server)
    holder.end()
    assert waiter.started().end() == (0, "", "")
