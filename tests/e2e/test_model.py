"""Library clients in separate processes, against a model of what the files must hold."""

import json

import pytest

from harness import run


def run_model(name, server, breaks, seed, *settings, **options):
    return run(name, server.url(), breaks, seed, "password", server.password, "fingerprint",
               server.fingerprint, "state", server.home / "client", *settings, timeout=300,
               **options)


@pytest.mark.threaded
@pytest.mark.parametrize("seed, settings", [
    (1, []),
    (2, ["cache-size", "1M", "write-delay", "1ms", "close-delay", "1ms"]),
])
def test_no_stale_byte_through_thousands_of_breaks(server, seed, settings):
    counts = json.loads(run_model("model", server, 4000, seed, *settings).stdout)
    assert server.admin("status")["breaks"] >= counts["breaks"] >= 4000
    assert server.admin("status")["revoked"] == 0
    assert min(counts["hits"], counts["reopens"], counts["held_writes"]) > 100, counts


def test_the_model_catches_a_cache_that_never_invalidates(server):
    done = run_model("model-never-invalidating", server, 20000, 1, status=1)
    assert "a stale byte" in done.stderr
