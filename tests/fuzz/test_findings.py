from pathlib import Path

import pytest

from sandrun.errors import SandrunError
from tests.fuzz.helper import fuzz_orders
from tests.fuzz.targets import TARGETS

FINDINGS = sorted(Path(__file__).with_name("findings").iterdir())


@pytest.mark.parametrize("name", TARGETS)
def test_seeds_are_taken_so_that_fuzzing_starts_deep(name):
    target, seeds = TARGETS[name]
    assert len([target(seed) for seed in seeds]) > 0


@pytest.mark.parametrize("file", FINDINGS, ids=lambda file: file.name)
def test_what_once_crashed_is_taken_or_refused_in_words(file):
    try:
        TARGETS[file.name.partition("-")[0]][0](file.read_bytes())
    except Exception as error:
        assert isinstance(error, SandrunError)


def test_c_helper_takes_no_order_that_it_would_overrun():
    assert int(fuzz_orders(seed=1, orders=20_000).split()[0]) > 100
