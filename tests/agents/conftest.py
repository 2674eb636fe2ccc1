from contextlib import ExitStack

import pytest

from tests.agents.brain import AgentHost
from tests.modules.host import Site


@pytest.fixture(scope="package")
def host():
    with AgentHost.serving(cpu_price=0.01, workspace_mb=2) as started:
        yield started


@pytest.fixture
def start_host():
    with ExitStack() as stack:
        yield lambda **settings: stack.enter_context(AgentHost.serving(**settings))


@pytest.fixture
def site():
    with Site() as served:
        served.pages["/hook"] = (200, {}, b"")
        yield served
