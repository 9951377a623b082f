"""Other people's SMB clients, run against a Server."""

import os
import shutil
import subprocess

from harness import PATIENCE, unavailable


def run_tool(*command, succeeds=True):
    """Returns all that it printed."""
    if not shutil.which(command[0]):
        unavailable(f"{command[0]} is not installed")
    done = subprocess.run(list(map(str, command)), stdin=subprocess.DEVNULL, stdout=subprocess.PIPE,
                          stderr=subprocess.STDOUT, encoding="utf-8", errors="replace",
                          env={"PATH": os.environ["PATH"], "LC_ALL": "C.UTF-8"},
                          timeout=4 * PATIENCE)
    assert (done.returncode == 0) == succeeds, done.stdout
    return done.stdout


def smbclient(server, commands, *options, login=None, share=None, refusal=None):
    """Without `commands` it lists the shares. `login` is USER%PASSWORD, or "%" for nobody."""
    target = [f"//127.0.0.1/{share or server.share}", "-c", commands] if commands else [
        "-g", "-L", "127.0.0.1"]
    said = run_tool("smbclient", *target, "--configfile=/dev/null", f"--port={server.smb_port}",
                    "--user=" + (login or f"{server.user}%{server.password}"), *options,
                    succeeds=not refusal)
    # Its exit status tells only of the last command.
    assert f"NT_STATUS_{refusal}" in said if refusal else "NT_STATUS_" not in said, said
    return said


def rclone(server, *arguments):
    """The server's shares are ":smb:NAME"."""
    common = ["rclone", "--config", server.home / "rclone.conf", "--cache-dir", server.home,
              "--log-level", "ERROR"]
    password = run_tool(*common, "obscure", server.password).strip()
    return run_tool(*common, "--retries=1", "--low-level-retries=1", "--smb-host=127.0.0.1",
                    f"--smb-port={server.smb_port}", f"--smb-user={server.user}",
                    f"--smb-pass={password}", *arguments)
