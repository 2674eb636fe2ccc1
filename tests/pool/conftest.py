from contextlib import ExitStack

import pytest

from tests.pool.cluster import Pool


@pytest.fixture
def start_pool():
    with ExitStack() as stack:
        yield lambda *arguments, **options: stack.enter_context(Pool(*arguments, **options))
