import pytest
import trio

from sandrun.config import Settings
from sandrun.errors import NotFoundError
from sandrun.formats.envelope import Envelope
from sandrun.formats.manifest import Manifest
from sandrun.jobs.expiry import Expiry
from sandrun.jobs.quota import Quota
from sandrun.jobs.record import Order, Output, Record
from sandrun.jobs.store import Store, Stores
from sandrun.sandbox.plan import Ending, Limits
from sandrun.storage.spool import Spool

OUTPUTS = [Output(name, 0, 1, False, "") for name in "ab"]


@pytest.fixture
def store(database, tmp_path):
    (tmp_path / "spool").mkdir()
    return Store(database, Spool(tmp_path / "spool", 1000))


@pytest.fixture
async def expiry(store, database, clock, nursery):
    running = Expiry(Stores(store, store), Quota(Settings(), database, clock), clock, 2)
    nursery.start_soon(running.run)
    await trio.sleep(17)
    return running


def finish(store, expiry, exit_code, kept=False):
    texts = ("owner", "job_hash", "manifest_sha256", "entrypoint", "interpreter", "environment")
    record = Record(
        id="job", nonce=None, limits=Limits(1, 8, 1, 1), submitted_at=0, **dict.fromkeys(texts, "")
    )
    record.kept = kept
    store.add(record, Order(Manifest(), "", None, [], (0, 0)), None)
    with store.spool.writer("job", "outputs") as bundle:
        bundle.write(b"x")
    record.ending = Ending("exited", exit_code)
    store.finish(record, OUTPUTS, Envelope("", "", []), expiry.deadline_for(record))


async def assert_erased_after(store, seconds):
    await trio.sleep(seconds - 0.5)
    assert store.get("job")
    await trio.sleep(1)
    with pytest.raises(NotFoundError):
        store.get("job")
    assert (store.outputs("job"), store.spool.size("job", "outputs")) == ([], 0)


@pytest.mark.parametrize(("exit_code", "seconds"), [(0, 3600), (1, 300)])
async def test_job_is_erased_after_its_end(store, expiry, exit_code, seconds, autojump_clock):
    finish(store, expiry, exit_code)
    expiry.note_download("job", OUTPUTS[:1])
    await assert_erased_after(store, seconds)


async def test_job_is_erased_a_minute_after_its_last_output_was_downloaded(
    store, expiry, autojump_clock
):
    finish(store, expiry, 0)
    expiry.note_download("job", OUTPUTS[:1])
    await trio.sleep(500)
    expiry.note_download("job", OUTPUTS[1:])
    await trio.sleep(20)
    expiry.note_download("job", OUTPUTS)  # a second download doesn't put it off
    await assert_erased_after(store, 40)


async def test_job_of_an_owner_is_kept_for_the_retention(store, expiry, autojump_clock):
    finish(store, expiry, 1, kept=True)
    await assert_erased_after(store, 2 * 86_400)
