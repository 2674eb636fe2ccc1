import json
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from itertools import count

import pytest
import trio

from sandrun.accounts.users import Users
from sandrun.environments.gpu_pool import GpuPool
from sandrun.environments.gpus import Gpu, GpuModel
from sandrun.events import Bus
from sandrun.formats.manifest import GpuNeeds
from sandrun.models.reservations import Reservations
from sandrun.sandbox.runtime import Device
from sandrun.storage.database import Database
from tests.accounts.people import bearer
from tests.environments.stand_ins import with_gpus
from tests.harness import ADMIN, refusal, until
from tests.models.host import ModelHost, problem

HOUR = 3600
OWN, ALL = "/api/user/reservations", "/api/admin/reservations"
DAYS = count(1)


@pytest.fixture
async def open_book(tmp_path, nursery):
    """On a clock that begins at 0."""
    database, start = Database(tmp_path / "state"), trio.current_time()
    Users(database, time.time).operator()

    def now():
        return trio.current_time() - start

    def opened():
        pool = GpuPool([Gpu(GpuModel(0, "amd", "", 1), Device(()))], now)
        return Reservations(database, pool, Bus(), now), pool

    yield opened
    database.close()


def approved(book, start, end):
    made = book.request("admin", start * HOUR, end * HOUR, "")
    book.approve(made.id, None, "")
    return made.id


def states(book):
    return [each.status for each in book.table.select()]


async def test_clock_activates_completes_and_holds_others_claims_back(
    open_book, nursery, autojump_clock
):
    book, pool = open_book()
    nursery.start_soon(book.keep_time)
    approved(book, 1, 2)
    approved(book, 2, 2.5)
    book.request("admin", 3 * HOUR, 4 * HOUR, "")
    await trio.sleep(HOUR - 1)
    assert (states(book), pool.refusal("other")) == (["approved", "approved", "pending"], None)
    await trio.sleep(2)
    assert states(book)[0] == "active"
    assert (pool.refusal("user:admin"), pool.refusal("other").retry_after) == (None, HOUR - 1)
    async with pool.hold(GpuNeeds(), "other"):
        assert states(book) == ["completed", "completed", "pending"]
    await trio.sleep(2 * HOUR)
    assert states(book)[2] == "cancelled"


async def test_time_that_passed_while_the_service_was_down_counts(open_book, autojump_clock):
    book, _ = open_book()
    for start in (1, 2, 3):
        approved(book, start, start + 1)
    await trio.sleep(2.5 * HOUR)
    book, pool = open_book()
    assert states(book) == ["completed", "active", "approved"]
    assert pool.refusal("other")


async def test_early_reservation_gives_way_to_a_punctual_one(open_book, nursery, autojump_clock):
    book, _ = open_book()
    nursery.start_soon(book.keep_time)
    book.activate(approved(book, 5, 6))
    approved(book, 1, 2)
    await trio.sleep(1.5 * HOUR)
    assert states(book) == ["approved", "active"]


def ask(host, who, start="10:00:00", end="12:00:00", day=None):
    date = datetime.fromtimestamp(time.time() + 86_400 * (day or next(DAYS)), UTC).date()
    fields = {"start_time": f"{date}T{start}", "end_time": f"{date}T{end}", "reason": "A batch"}
    return host.service.http.post(OWN, json=fields, headers=who)


def act(host, reservation, verb):
    return host.service.http.post(f"{ALL}/{reservation}/{verb}", headers=ADMIN)


@pytest.mark.parametrize(
    ("fields", "told"),
    [
        ({"start": "10:15:00"}, "half hour"),
        ({"end": "12:00:01"}, "half hour"),
        ({"end": "10:00:00"}, "after start_time"),
        ({"day": -1}, "future"),
        ({"day": 400}, "within a year"),
        ({"start": "noon"}, "start_time"),
    ],
)
def test_bad_times_are_refused(host, fields, told):
    assert told in refusal(ask(host, ADMIN, **fields))


def test_of_concurrent_approvals_one_wins(host):
    day, session = next(DAYS), host.session("rival")
    wishes = [
        ask(host, session, start, day=day).json()["id"]
        for start in ["10:00:00", "12:30:00+01:00"] * 4
    ]
    with ThreadPoolExecutor(8) as pool:
        assert (
            sorted(
                got.status_code for got in pool.map(lambda each: act(host, each, "approve"), wishes)
            )
            == [200] + [409] * 7
        )
    assert "overlaps" in refusal(ask(host, session, "11:30:00", "13:00:00", day), 409)
    assert ask(host, session, "12:00:00", "13:00:00", day).status_code == 201


def test_life_of_a_reservation_through_the_routes(host):
    http, lin = host.service.http, host.session("lin", name="Lin")
    rejected, cancelled = (ask(host, lin).json()["id"] for _ in range(2))
    host.admin("POST", f"{ALL}/{rejected}/reject", note="Too long")
    assert "rejected, not pending" in refusal(act(host, rejected, "approve"), 409)
    assert "Lin" in http.get(f"{OWN}/calendar", headers=host.session("other")).text
    for status in (200, 404):
        assert http.post(f"{OWN}/{cancelled}/cancel", headers=lin).status_code == status
    own = http.get(OWN, headers=lin).json()["reservations"]
    assert [(each["status"], each["admin_note"]) for each in own] == [
        ("rejected", "Too long"),
        ("cancelled", ""),
    ]
    assert host.admin("DELETE", f"{ALL}/{rejected}") == {"status": "deleted"}
    assert rejected not in http.get(ALL, headers=ADMIN).text


def test_holder_alone_has_the_models_also_after_a_restart(host):
    holder, other = host.session("holder", name="Kim"), host.session("other")
    first, second = (ask(host, who).json()["id"] for who in (holder, other))
    start = {"model_id": host.id_of("gpt"), "context_size": 256}
    for each in (first, second):
        act(host, each, "approve")
    assert act(host, first, "activate").json() == {"status": "active"}
    assert "another" in refusal(act(host, second, "activate"), 409)
    host.service.stop()
    host.service.settings["port"] = host.service.http.base_url.port  # the provider knows this one
    http = host.service.start().http

    active = http.get(f"{OWN}/active", headers=other).json()
    assert (active["reservation_id"], active["user_display_name"]) == (first, "Kim")
    for who in (other, ADMIN):
        refused = host.complete(who=who)
        assert f"until {active['end_time'][:10]} 12:00 UTC" in problem(refused, 503)["message"]
        assert int(refused.headers["Retry-After"]) > HOUR
    assert http.post(f"{OWN}/containers/start", json=start, headers=other).status_code == 403
    assert http.post(f"{OWN}/containers/start", json=start, headers=holder).status_code == 200
    assert host.complete(who=bearer(host.token(holder)["token"])).status_code == 200
    assert (host.loaded()["gpt"]["context_size"], host.models()["gpt"]["started"]) == (256, False)
    assert http.delete(f"{ALL}/{first}", headers=ADMIN).status_code == 409

    assert act(host, first, "deactivate").json() == {"status": "completed"}
    until(lambda: not host.loaded())
    assert http.get(f"{OWN}/active", headers=other).json() == {"active": False}
    assert host.complete(who=other).status_code == 200


def test_holder_alone_has_the_gpus(tmp_path):
    with with_gpus(tmp_path) as service:
        host, job = ModelHost(service), {"code": "", "gpu": {"required": True}}
        reservation = ask(host, ADMIN).json()["id"]
        for verb in ("approve", "activate"):
            act(host, reservation, verb)
        assert "reserved until" in refusal(service.http.post("/run", json=job), 503)
        assert service.run("", gpu={})["gpu"] is None
        assert service.http.post("/run", json=job, headers=ADMIN).json()["gpu"]


def test_events_bring_metrics_by_role_and_news_of_reservations(host):
    def events(who):
        with (
            host.service.client() as http,
            http.stream("GET", "/api/user/events", headers=who) as got,
        ):
            lines = (line.partition(": ")[2] for line in got.iter_lines() if line)
            yield from ((name, json.loads(next(lines))) for name in lines)

    of_user, of_admin = events(host.session("watcher")), events(ADMIN)
    name, metrics = next(of_user)
    assert (name, set(metrics)) == ("metrics", {"gpu_memory", "active_reservation", "timestamp"})
    assert {"containers", "queues", "disk", "cpu_percent"} <= set(next(of_admin)[1])
    ask(host, ADMIN)
    assert "reservations_changed" in (name for name, _ in of_user)
    assert next(of_user)[0] == "metrics"
    assert host.admin("GET", "/api/user/disk")["free_bytes"] > 0
