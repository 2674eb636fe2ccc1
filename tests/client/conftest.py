import pytest

from sandrun import SandrunClient
from tests.relay import Relay


@pytest.fixture
def client(service):
    with SandrunClient(service.url, worker_id=service.worker_id) as opened:
        yield opened


@pytest.fixture
def relay(service):
    with Relay(service.url) as opened:
        yield opened
