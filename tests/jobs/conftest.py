import pytest

from sandrun.clock import Clock
from sandrun.storage.database import Database


@pytest.fixture
def database(tmp_path):
    opened = Database(tmp_path / "store.sqlite")
    yield opened
    opened.close()


@pytest.fixture
async def clock():
    return Clock()
