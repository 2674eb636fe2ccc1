"""The job API, through two gateways to two workers that differ."""

import json
import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
import websocket

from sandrun import SandrunClient
from sandrun.formats.verify import open_receipt
from tests.accounts.people import SECRET, bearer, signed
from tests.harness import ADMIN, gate, refusal, sandrun, tar_of, until
from tests.pool.cluster import Pool


@pytest.fixture(scope="module")
def pool(tmp_path_factory):
    (folder := tmp_path_factory.mktemp("own") / "languages").mkdir()
    (folder / "languages.toml").write_text('[echo]\nprograms = ["cat"]\nmain = "main.echo"')
    workers = [{"environments_dir": folder, "authenticated_memory_mb": 600}, {}]
    with Pool(workers, gateways=2, room=1, signed_token_secret=SECRET) as started:
        yield started


def signer(job):
    return job["worker_metadata"]["worker_id"]


def test_job_goes_in_at_one_gateway_and_comes_out_at_the_other(pool, tmp_path):
    one, other = pool.gateways
    content = os.urandom(3_000_000)
    script = "echo out; echo err >&2; mkdir d; cp in d/copy; touch d/empty; seq 300000"
    job_id = one.upload(tar_of({"run.sh": script, "in": content}), wait=None).json()["job_id"]
    with SandrunClient(other.url) as client:
        job = client.wait_for_completion(job_id)
        assert client.download_file(job_id, "d/copy") == content
        assert client.verify(job_id)["worker_id"] in [each.worker_id for each in pool.workers]
    assert one.end_of(job_id) == job
    assert one.http.get(f"/logs/{job_id}").text == other.http.get(f"/logs/{job_id}").text
    assert sandrun("download", job_id, "-o", tmp_path, "--server", one.url).returncode == 0
    assert sorted(file.name for file in (tmp_path / "d").iterdir()) == ["copy", "empty"]

    assert one.http.delete(f"/jobs/{job_id}").status_code == 200
    until(lambda: other.http.get(f"/status/{job_id}").status_code == 404)
    assert pool.stored() == {"data": 0, "queue": 0, "ledger": 1}  # which counts for the quota
    assert {s["config"]["storage"] for s in pool.nodes[0].streams().values()} == {"memory"}
    for service in pool.workers + pool.gateways:
        until(lambda service=service: not list(service.runtime.rglob("job-*")))


def test_logs_are_live_and_a_job_can_be_stopped(pool):
    one, other = pool.gateways
    ids = [one.begin(f"print('so far', flush=True)\n{gate(f'held{n}')}") for n in range(3)]
    with closing(websocket.create_connection(f"{other.ws_url}/stream/{ids[0]}")) as socket:
        assert socket.recv() == "so far\n"
    worker = pool.worker_with("held0")
    assert pool.worker_with("held1") is not worker  # each has room for one
    assert worker.http.get(f"/status/{ids[0]}").status_code == 404
    assert (other.status(ids[0])["status"], other.status(ids[2])["queue_position"]) == (
        "running",
        1,
    )
    until(lambda: pool.info(other)["queued_jobs"] == 1)

    with SandrunClient(other.url) as client:
        ends = [client.stop(each) for each in reversed(ids)]
        assert [each["termination"] for each in ends] == ["cancelled"] * 3
        assert client.verify(ids[2])["worker_id"] == other.worker_id  # it never ran
        assert client.verify(ids[0])["worker_id"] == worker.worker_id
        assert client.get_logs(ids[0])["stdout"] == "so far\n"


def test_job_goes_to_a_worker_that_fits_or_is_refused(pool):
    gateway, (small, large) = pool.gateways[0], pool.workers
    assert "echo" in [
        each["name"] for each in gateway.http.get("/environments").json()["languages"]
    ]
    assert {signer(gateway.run("hi", interpreter="echo")) for _ in range(4)} == {small.worker_id}

    def ask(**fields):
        return gateway.http.post("/run", json={"code": "1"} | fields, headers=ADMIN)

    assert {signer(ask(memory_mb=1000).json()) for _ in range(4)} == {large.worker_id}
    assert "no worker of this pool fits" in refusal(ask(memory_mb=1000, interpreter="echo"))
    assert "this pool has python3" in refusal(ask(interpreter="cobol"))
    assert "no GPU" in refusal(ask(gpu={"required": True}))


def test_cases_and_compilers_work(pool):
    program = "#include <stdio.h>\nint main() { putchar(getchar()); }"
    cases = [{"stdin": "a", "expected_stdout": want} for want in "ab"]
    job = pool.gateways[0].run(program, interpreter="c", cases=cases)
    assert [case["verdict"] for case in job["cases"]] == ["accepted", "wrong_answer"]


@pytest.mark.parametrize(
    ("code", "agree"), [("print(1)", True), ("import os; print(os.urandom(9))", False)]
)
def test_replicas_run_on_different_workers(pool, code, agree):
    http, fields = pool.gateways[0].http, {"code": code, "replicas": 2}
    job = http.post("/run", json=fields, headers=bearer(signed())).json()
    receipts = [
        open_receipt(json.dumps(each).encode(), None) for each in job["replicas"]["receipts"]
    ]
    assert {each.job.worker_id for each in receipts} == {each.worker_id for each in pool.workers}
    assert {(each.job.job_id, each.job.job_hash) for each in receipts} == {
        (job["job_id"], job["job_hash"])
    }
    assert (job["replicas"]["agree"], receipts[0].job.worker_id) == (agree, signer(job))
    seen = [
        pool.gateways[1].http.get(f"/status/{job['job_id']}", headers=who)
        for who in ({}, bearer(signed(sub=6)), ADMIN)
    ]
    assert [each.status_code for each in seen] == [404, 404, 200]


def test_replicas_need_a_credential_a_pool_and_enough_workers(pool):
    fields = {"code": "1", "replicas": 3}
    assert "a credential" in refusal(pool.gateways[0].http.post("/run", json=fields))
    assert "a pool" in refusal(pool.workers[0].http.post("/run", json=fields, headers=ADMIN))
    assert "only 2 workers" in refusal(
        pool.gateways[0].http.post("/run", json=fields, headers=ADMIN)
    )


def test_repeats_at_two_gateways_make_one_job(pool):
    with ThreadPoolExecutor() as threads:
        ids = threads.map(
            lambda g: g.begin("1", headers={"Idempotency-Key": "k"}), pool.gateways * 3
        )
    assert len(set(ids)) == 1


def test_quotas_hold_over_the_whole_pool(start_pool):
    pool = start_pool(
        gateways=2, quota_concurrent_jobs=2, quota_jobs_per_hour=3, quota_cpu_seconds_per_minute=1
    )

    def submit(gateway, code="import time; time.sleep(100)", address=None):
        with gateway.client(address) as http:
            return http.post("/run?wait=0", json={"code": code})

    with ThreadPoolExecutor(8) as threads:
        answers = list(threads.map(submit, pool.gateways * 4))
    assert sorted(each.status_code for each in answers) == [200] * 2 + [429] * 6
    for each in filter(lambda each: each.is_success, answers):
        pool.gateways[0].http.delete(f"/jobs/{each.json()['job_id']}")
    assert submit(pool.gateways[0], "1").status_code == 200
    late = pool.add_gateway()
    pool.wait_for_workers(1, late)
    assert all(
        "Hourly job quota exhausted (3/3" in submit(each).json()["reason"] for each in pool.gateways
    )

    assert submit(pool.gateways[0], "while True: pass", "127.0.0.2").status_code == 200
    with late.client("127.0.0.2") as http:
        until(lambda: "CPU quota" in http.get("/stats").json()["your_quota"]["reason"])


def test_job_is_erased_a_minute_after_its_download_even_if_its_gateway_has_gone(start_pool):
    pool = start_pool(gateways=2)
    one, other = pool.gateways
    job_id = one.run("open('a', 'w'); open('b', 'w')")["job_id"]
    waiting = one.run("open('a', 'w'); open('b', 'w')")["job_id"]
    for gateway, path in [(one, f"{job_id}/a"), (other, f"{job_id}/b"), (other, f"{waiting}/a")]:
        gateway.http.get(f"/download/{path}").raise_for_status()
    until(lambda: pool.stored()["ledger"] == 2 * 4 + 3)  # four for a job, and one for a download
    one.stop()
    until(lambda: other.http.get(f"/status/{job_id}").status_code == 404 or time.sleep(1))
    assert other.status(waiting)["status"] == "completed"
    assert pool.stored()["ledger"] == 4 + 1 + 1
