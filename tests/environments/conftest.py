import pytest

from tests.environments.index import Index
from tests.harness import NO_QUOTAS, Service


@pytest.fixture(scope="module")
def index():
    with Index() as served:
        yield served


@pytest.fixture(scope="module")
def installing(index):
    """A service that takes its packages from `index`."""
    with Service(variables=index.variables(), **NO_QUOTAS) as service:
        yield service
        assert "Traceback" not in service.log


@pytest.fixture
def start_installing(start_service, index, tmp_path):
    """Starts such a service, with settings and with templates of the operator's."""

    def start(templates=None, **settings):
        for name, text in (templates or {}).items():
            (tmp_path / f"{name}.toml").write_text(text)
        settings = NO_QUOTAS | {"environments_dir": tmp_path} | settings
        return start_service(variables=index.variables(), **settings)

    return start
