import contextlib

import pytest

pytest.register_assert_rewrite("harness")

from harness import Server  # noqa: E402


def pytest_configure(config):
    config.addinivalue_line("markers", "threaded: CI also runs it under ThreadSanitizer")


@pytest.fixture
def start_server():
    """Starts servers, with Server's arguments. Each must stop cleanly after the test."""
    with contextlib.ExitStack() as stack:

        def start(*arguments, **options):
            server = Server(*arguments, **options)
            stack.callback(server.discard)
            return server.start()

        yield start


@pytest.fixture
def server(start_server):
    return start_server()
