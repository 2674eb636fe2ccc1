import pytest

from tests.accounts.people import SETTINGS, identity_provider
from tests.models.convert import distilgpt2
from tests.models.host import ModelHost, readable_folder


@pytest.fixture(scope="package")
def issuer():
    with identity_provider() as url:
        yield url


@pytest.fixture(scope="package")
def gguf():
    with readable_folder(distilgpt2()) as folder:
        yield folder / "distilgpt2.gguf"


@pytest.fixture(scope="module")
def host(issuer, gguf):
    """One service for a module's tests, with the model `gpt`."""
    with ModelHost.serving(issuer) as started:
        started.add("gpt", gguf)
        yield started
        assert "Traceback" not in started.service.log


@pytest.fixture
def start_host(start_service):
    return lambda **settings: ModelHost(start_service(**SETTINGS | settings))
