import pytest

from tests.accounts.people import SETTINGS
from tests.modules.host import LOCAL, ModuleHost, Site


@pytest.fixture(scope="module")
def host():
    with ModuleHost.serving(module_stop_seconds=2, **LOCAL) as started:
        yield started
        assert "Traceback" not in started.service.log


@pytest.fixture
def start_host(start_service):
    return lambda **settings: ModuleHost(start_service(**SETTINGS | LOCAL | settings))


@pytest.fixture
def site():
    with Site() as served:
        yield served
