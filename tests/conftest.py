import os
import signal
from contextlib import ExitStack

import pytest

from tests.harness import NO_QUOTAS, Service


def pytest_sessionstart():
    # A shell starts background commands with SIGINT ignored, which all children would inherit.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if os.geteuid() != 0:
        pytest.exit("the tests make real sandboxes, which takes root: run `sudo make test`", 1)


@pytest.fixture(scope="session")
def service():
    """One service for all tests that need no settings of their own."""
    with Service(variables={"HOST_CANARY": "a host secret"}, **NO_QUOTAS) as started:
        yield started
        assert "Traceback" not in started.log


@pytest.fixture
def start_service():
    with ExitStack() as stack:
        yield lambda **settings: stack.enter_context(Service(**settings))
