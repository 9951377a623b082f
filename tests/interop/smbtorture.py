#!/usr/bin/python3
"""Runs smbtorture's cases, several at once, each against a tenured of its own.

A case passes if smbtorture reports success and nothing else, not even a skip, and tenured then
exits cleanly without a sanitizer's report. A case in known-failures.txt must be failed by
smbtorture, and still must not harm tenured. TENURE_BUILD names the build, as for tests/e2e.
"""

import argparse
import os
import re
import signal
import subprocess
import sys
import time
from collections import Counter, namedtuple
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

import pytest

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent / "e2e"))

from harness import Server  # noqa: E402

LISTS = ("slow", "quick")  # the slow ones first, so that they overlap the rest
SECONDS_FOR_A_CASE = 300
VERDICT = re.compile(r"^(success|failure|error|skip|xfail|uxsuccess): ", re.MULTILINE)

# These ask for notice on one connection and, without awaiting the interim reply, make the change on
# another. Only a single loop takes two connections' requests in the order of their arrival.
RACE_THEIR_CONNECTIONS = re.compile(r"smb2\.notify\.")

Outcome = namedtuple("Outcome", "case passed output server_trouble seconds")


def lines_of(name):
    lines = map(str.strip, (HERE / f"{name}.txt").read_text().splitlines())
    return [line for line in lines if line and not line.startswith("#")]


def known_failures():
    listed = {case for name in LISTS for case in lines_of(name)}
    reasons = {}
    for line in lines_of("known-failures"):
        case, _, reason = line.partition(": ")
        if case not in listed or not reason:
            sys.exit(f"known-failures.txt: expected a listed case, a colon and a reason: {line}")
        reasons[case] = reason
    return reasons


def torture(server, case):
    """Returns whether the case passed, and what smbtorture said."""
    command = ["smbtorture", f"//127.0.0.1/{server.share}", "-p", str(server.smb_port),
               f"--user={server.user}%{server.password}", "--configfile=/dev/null",
               f"--basedir={server.home}", case]
    try:
        done = subprocess.run(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE,
                              stderr=subprocess.STDOUT, cwd=server.home, timeout=SECONDS_FOR_A_CASE)
    except subprocess.TimeoutExpired as late:
        return False, (late.output or b"").decode(errors="replace") + "\nit ran out of time"
    output = done.stdout.decode(errors="replace")
    return done.returncode == 0 and set(VERDICT.findall(output)) == {"success"}, output


def run_case(case):
    began = time.monotonic()
    passed, output, trouble = False, "", ""
    loops = ["--set", "loops=1"] if RACE_THEIR_CONNECTIONS.match(case) else []
    try:
        server = Server("--smb-port", "0", *loops)
        try:
            passed, output = torture(server.start(), case)
        finally:
            server.discard()
    except (AssertionError, OSError, pytest.fail.Exception) as error:
        trouble = str(error) or repr(error)
    return Outcome(case, passed, output, trouble, time.monotonic() - began)


def judge(outcome, reason):
    """Returns the verdict, and what is to be shown with it."""
    if outcome.server_trouble:
        return "FAILED", outcome.server_trouble
    if reason and outcome.passed:
        return "FAILED", "it passes: take it out of known-failures.txt"
    if reason:
        return "known", reason
    if outcome.passed:
        return "passed", ""
    return "FAILED", "\n".join(outcome.output.splitlines()[-15:])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=LISTS, metavar="NAME",
                        help="quick, slow, or any case of smbtorture's; both lists by default")
    parser.add_argument("--only", default="", metavar="REGEX", help="only the cases that match")
    parser.add_argument("-j", "--jobs", type=int, default=min(4 * os.cpu_count(), 16),
                        help="cases at once; most of a case's time is spent waiting")
    parser.add_argument("-v", "--verbose", action="store_true", help="show passes too")
    options = parser.parse_args()
    cases = [case for name in options.names
             for case in (lines_of(name) if name in LISTS else [name])
             if re.search(options.only, case)]
    if not cases:
        parser.error("no case matches")
    reasons, totals = known_failures(), Counter()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the servers are stopped
    pool = ThreadPoolExecutor(options.jobs)
    try:
        for future in as_completed([pool.submit(run_case, case) for case in cases]):
            outcome = future.result()
            verdict, detail = judge(outcome, reasons.get(outcome.case))
            totals[verdict] += 1
            if verdict != "passed" or options.verbose:
                print(f"{verdict:6} {outcome.seconds:5.1f} s  {outcome.case}",
                      *detail.splitlines(), sep="\n    ", flush=True)
    finally:
        pool.shutdown(cancel_futures=True)
    print(f"smbtorture: {totals['passed']} passed, {totals['FAILED']} failed, "
          f"{totals['known']} known to fail")
    return 1 if totals["FAILED"] else 0


if __name__ == "__main__":
    sys.exit(main())
