import json
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import httpx
import pytest
import trio

from sandrun import SandrunClient
from sandrun.formats.verify import open_receipt
from sandrun.pool import names
from sandrun.pool.jetstream import JetStream
from sandrun.pool.link import Link
from tests.harness import PATIENCE, gate, until

HELD = f"import os; print(os.urandom(8).hex(), flush=True)\n{gate('held')}\nprint('end')"


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGSTOP])
def test_job_of_a_lost_worker_runs_elsewhere(start_pool, number):
    # A draining worker hands its jobs back, and doesn't let their leases run out.
    pool = start_pool([{}, {}], pool_lease_seconds=3600 if number == signal.SIGTERM else 3)
    gateway = pool.gateways[0]
    job_id = gateway.begin(HELD)
    with SandrunClient(gateway.url) as client, ThreadPoolExecutor() as threads:
        followed = threads.submit(client._remote.result, job_id)
        lost = pool.worker_with("held")
        gateway.wait_for_text(job_id, "\n")
        api = lost.api_process()
        (api if number == signal.SIGSTOP else lost.process).send_signal(number)
        try:
            (other := pool.worker_with("held", but=[lost])).open_gate("held")
            job, logs = followed.result()
        finally:
            if number == signal.SIGSTOP:
                api.resume()
    assert (job["status"], job["attempt"], logs["stdout"].count("\n")) == ("completed", 2, 2)
    assert job["worker_metadata"]["worker_id"] == other.worker_id
    if number == signal.SIGSTOP:  # it comes back, and is told to drop the job
        until(lambda: not lost.process_named("held"))
        assert gateway.status(job_id) == job


def test_lease_is_kept_alive_and_attempts_are_bounded(start_pool):
    pool = start_pool([{}, {}], pool_lease_seconds=2, pool_attempts=1)
    job_id = pool.gateways[0].begin(HELD)
    worker = pool.worker_with("held")
    assert pool.gateways[0].status(job_id, wait=6)["status"] == "running"
    worker.stop(signal.SIGKILL)
    job = pool.gateways[0].end_of(job_id)
    assert (job["termination"], job["error"]) == (
        "interrupted",
        "No worker brought a result in 1 attempts. They were lost.",
    )


def test_job_fails_when_no_worker_is_left_for_it(start_pool):
    pool = start_pool(pool_lease_seconds=2, pool_patience_seconds=1)
    gateway = pool.gateways[0]
    job_id = gateway.begin(HELD)
    pool.worker_with("held").stop()
    assert "No worker that fits the job" in gateway.end_of(job_id)["error"]
    assert gateway.http.get("/health").json()["error"] == "no worker of the pool is healthy"


def test_pool_works_again_after_its_only_nats_has_lost_everything(start_pool):
    pool = start_pool(pool_lease_seconds=2)
    gateway = pool.gateways[0]
    job_id = gateway.run("1")["job_id"]
    pool.nodes[0].stop()
    until(lambda: gateway.http.post("/run", json={"code": "1"}).status_code == 503)
    pool.nodes[0].start()
    until(lambda: gateway.http.get(f"/status/{job_id}").status_code == 404)
    until(lambda: gateway.http.get("/health").is_success)
    gateway.assert_healthy()


@pytest.mark.timeout(600)
def test_500_jobs_while_a_worker_a_gateway_and_the_leader_are_killed(start_pool):
    pool = start_pool([{}, {}, {}], gateways=2, nodes=3, pool_lease_seconds=8)
    doomed, survivor = pool.gateways
    blows = {
        100: lambda: pool.workers[0].stop(signal.SIGKILL),
        200: doomed.process.kill,
        300: lambda: pool.leader().stop(),
    }
    local = threading.local()

    def run(number):
        """As a caller behind a load balancer would. Returns what it first saw of the job's end."""
        local.clients = getattr(local, "clients", None) or [g.client() for g in pool.gateways]
        code = f"import time; time.sleep(0.05); print({number}); open('out', 'w').write('{number}')"
        headers, deadline = {"Idempotency-Key": str(number)}, time.monotonic() + PATIENCE
        blows.get(number, list)()
        for turn in range(number, 10**6):
            assert time.monotonic() < deadline, survivor.log[-3000:]
            with suppress(httpx.TransportError):
                got = local.clients[turn % 2].post(
                    "/run?wait=20", json={"code": code}, headers=headers
                )
                assert got.status_code in (200, 503), got.text
                if got.json().get("termination"):
                    return got.json()
                time.sleep(0.2)
        return None

    with ThreadPoolExecutor(12) as threads:
        jobs = list(threads.map(run, range(500)))
    late, listed = pool.add_gateway(), [worker.worker_id for worker in pool.workers]
    assert len({job["job_id"] for job in jobs}) == 500
    for number, job in enumerate(jobs):
        assert (job["status"], job["stdout"]) == ("completed", f"{number}\n"), job
        [document] = {g.http.get(f"/receipt/{job['job_id']}").content for g in (survivor, late)}
        receipt = open_receipt(document, job["worker_metadata"]["worker_id"])
        receipt.check_status(job)
        assert (receipt.job.job_id, receipt.job.worker_id in listed) == (job["job_id"], True)
        assert json.loads(document)["signatures"][0]["sig"] == job["worker_metadata"]["signature"]
    until(lambda: (pool.info(late)["total_jobs"], pool.info(late)["queued_jobs"]) == (500, 0))


def test_full_pool_refuses_new_jobs_until_there_is_room(start_pool):
    gateway = start_pool(pool_memory_mb=16).gateways[0]
    job = gateway.run("open('big', 'wb').write(bytes(13_000_000))")
    assert job["status"] == "completed"
    until(lambda: gateway.http.get("/health").json().get("error") == "the pool's storage is full")
    gateway.http.delete(f"/jobs/{job['job_id']}")
    until(lambda: gateway.http.get("/health").is_success)


@pytest.mark.parametrize("is_gone", [True, False])
def test_job_whose_token_is_lost_or_useless_is_queued_again(start_pool, is_gone):
    pool = start_pool(room=1, pool_lease_seconds=2)
    gateway = pool.gateways[0]
    gateway.begin(HELD)
    worker, job_id = pool.worker_with("held"), gateway.begin("1")

    async def spoil():
        jetstream = JetStream(Link(pool.urls, pool.gateway_key))
        [subject] = (await jetstream.state(names.QUEUE, names.token("*", job_id, 0))).subjects
        before = 0 if is_gone else await jetstream.add(subject, b"junk")
        await jetstream.purge(names.QUEUE, subject, before)

    trio.run(spoil)
    worker.open_gate("held")
    assert gateway.end_of(job_id)["status"] == "completed"
