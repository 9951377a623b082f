"""What the tests of locks have in common."""

from harness import wait_until


def locks(server, state="held"):
    """The rows of `tenurectl locks` in that state."""
    return [row for row in server.admin("locks") if row["state"] == state]


def await_waiters(server, count=1):
    """Each member of a set counts."""
    wait_until(lambda: len(locks(server, "waiting")) == count)
