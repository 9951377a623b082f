"""watchdog.py SECONDS DIRECTORY PIDFD

Ends a mount by force, with status 1, unless a line comes on standard input in time. Nothing inside
the test could: no signal frees a thread that waits for FUSE's answer, and one that waits in a page
fault keeps all the interpreter's other threads from running.
"""

import contextlib
import os
import select
import signal
import subprocess
import sys


def mount_entry(directory):
    """The fields of its line in mountinfo, or None. Unlike stat, this asks the mount nothing."""
    with open("/proc/self/mountinfo", errors="replace") as table:
        return next((fields for fields in map(str.split, table) if fields[4] == str(directory)),
                    None)


def end_by_force(directory, pidfd):
    """Killing is not enough where a thread of the mount is itself stuck on a lock of the kernel."""
    if pidfd is not None:
        with contextlib.suppress(ProcessLookupError):
            signal.pidfd_send_signal(pidfd, signal.SIGKILL)
    if not (entry := mount_entry(directory)):
        return
    if os.geteuid() == 0:
        command = ["umount", "--force", "--lazy", "--no-canonicalize", "--internal-only"]
    else:
        command = ["fusermount3", "-u", "-z"]
        connection = f"/sys/fs/fuse/connections/{entry[2].split(':')[1]}"
        with contextlib.suppress(OSError), open(f"{connection}/abort", "w") as abort:
            abort.write("1")
    subprocess.run([*command, directory], stderr=subprocess.DEVNULL)


def main(seconds, directory, pidfd):
    if select.select([sys.stdin], [], [], float(seconds))[0] and sys.stdin.readline():
        return 0
    end_by_force(directory, int(pidfd))
    return 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
