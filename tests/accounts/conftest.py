import pytest

from tests.accounts.people import SETTINGS, People, identity_provider
from tests.harness import Service


@pytest.fixture(scope="package")
def issuer():
    with identity_provider() as url:
        yield url


@pytest.fixture(scope="module")
def people(issuer):
    with Service(**SETTINGS) as service:
        yield People(service, issuer)
        assert "Traceback" not in service.log


@pytest.fixture
def http(people):
    with people.service.client() as client:
        yield client
