"""The life of a job through the routes, and what all routes share."""

import json
import re
import socket
import subprocess

import pytest

from tests.harness import refusal, tar_of, until

SLEEPER = "open('/proc/self/comm', 'w').write('sleeper'); import time; time.sleep(100)"


def test_job_by_curl_and_jq(service, tmp_path):
    (tmp_path / "job.tgz").write_bytes(tar_of({"go.py": "print('hi'); open('r', 'w').write('42')"}))
    script = f"""
        set -e
        id=$(curl -sf {service.url}/submit -F files=@job.tgz \
            -F 'manifest={{"entrypoint":"go.py","interpreter":"python3"}}' | jq -r .job_id)
        until curl -sf {service.url}/status/$id | jq -e '.status == "completed"' >/dev/null
        do sleep 0.1; done
        curl -sf {service.url}/logs/$id
        for path in $(curl -sf {service.url}/outputs/$id | jq -r '.outputs[].path')
        do curl -sf {service.url}/download/$id/$path; done
    """
    assert subprocess.check_output(["bash", "-c", script], cwd=tmp_path) == b"hi\n42"


def test_submit_answers_at_once_and_status_can_wait(service):
    answer = service.upload("import time; time.sleep(0.3)", name="main.py", wait=None).json()
    assert answer.keys() == {"job_id", "status"}
    assert answer["status"] == "queued"
    assert re.fullmatch("job-[0-9a-f]{32}", answer["job_id"])
    job = service.end_of(answer["job_id"])
    assert (job["status"], job["termination"], job["error"]) == ("completed", "exited", None)
    assert (job["queue_position"], job["truncated"]) == (None, False)
    metadata = job["execution_metadata"]
    assert (metadata["exit_code"], metadata["environment"]) == (0, "default")
    assert metadata["wall_time_ms"] >= 300
    assert metadata["cpu_seconds"] > 0
    assert metadata["memory_peak_bytes"] > 0
    assert job["worker_metadata"]["worker_id"] == service.worker_id


def test_failing_program_is_failed_with_its_code(service):
    job = service.run("raise SystemExit(3)")
    assert (job["status"], job["error"]) == ("failed", "The job exited with code 3.")


def test_wait_that_runs_out_leaves_the_job_running(service):
    job = service.upload(SLEEPER, name="main.py", wait=0.1).json()
    assert (job["termination"], job["stdout"]) == (None, "")
    sleeper = until(lambda: service.process_named("sleeper"))
    assert service.status(job["job_id"], wait=0.1)["status"] == "running"

    deleted = service.http.delete(f"/jobs/{job['job_id']}").json()
    assert (deleted["status"], deleted["termination"]) == ("failed", "cancelled")
    assert not sleeper.is_running()


def test_deleted_job_is_gone_from_every_route_and_from_memory(service):
    job_id = service.run("print(1); open('f', 'w').write('x')")["job_id"]
    assert list(service.runtime.rglob(f"{job_id}*"))
    assert service.http.delete(f"/jobs/{job_id}").json()["status"] == "completed"
    for route in ("status", "logs", "outputs", "download", "receipt"):
        assert refusal(service.http.get(f"/{route}/{job_id}"), 404) == "Job not found"
    refusal(service.http.delete(f"/jobs/{job_id}"), 404)
    assert not list(service.runtime.rglob(f"{job_id}*"))


def test_caller_that_leaves_takes_its_job_along(service):
    body = json.dumps({"code": SLEEPER})
    with socket.create_connection((service.http.base_url.host, service.http.base_url.port)) as line:
        line.sendall(
            f"POST /run HTTP/1.1\r\nHost: x\r\nContent-Length: {len(body)}\r\n\r\n".encode()
        )
        line.sendall(body.encode())
        sleeper = until(lambda: service.process_named("sleeper"))
    until(lambda: not sleeper.is_running())
    until(lambda: service.http.get("/stats").json()["your_quota"]["active_jobs"] == 0)


def test_idempotency_key_returns_the_same_job(start_service):
    own = start_service(quota_jobs_per_hour=1)
    key = {"Idempotency-Key": "once"}
    first, again = (own.upload("print(1)", name="main.py", headers=key).json() for _ in "12")
    assert first == again
    assert "different job" in refusal(own.upload("print(2)", name="main.py", headers=key), 409)
    stranger = own.client("127.0.0.2")
    assert own.begin("print(1)", stranger, key) != first["job_id"]


def test_service_describes_itself(service):
    about = service.http.get("/").json()
    assert (about["service"], about["status"]) == ("sandrun", "running")
    assert about["limits"].endswith("512MB RAM, 5 min timeout")
    health = service.http.get("/health").json()
    assert (health["status"], health["worker_id"]) == ("healthy", service.worker_id)
    before = service.http.get("/environments").json()
    service.run("")
    assert before["templates"][0] == "default"
    uses = service.http.get("/environments").json()["stats"]["total_uses"]
    assert uses == before["stats"]["total_uses"] + 1


@pytest.mark.parametrize(
    ("method", "path", "status"),
    [
        ("GET", "/nowhere", 404),
        ("GET", "/submit", 405),
        ("GET", "/stream/job-0", 400),
        ("GET", "/status/job-0?wait=soon", 400),
        ("GET", "/status/job-0?wait=nan", 400),
        ("GET", "/status/%00%ff", 404),
    ],
)
def test_errors_are_json_and_open_to_any_origin(service, method, path, status):
    response = service.http.request(method, path, headers={"Origin": "https://example.org"})
    assert refusal(response, status)
    assert response.headers["Access-Control-Allow-Origin"] == "*"
    assert "Access-Control-Allow-Credentials" not in response.headers


def test_preflight(service):
    response = service.http.options(
        "/jobs/job-0", headers={"Access-Control-Request-Method": "DELETE"}
    )
    assert response.status_code == 200
    assert "DELETE" in response.headers["Access-Control-Allow-Methods"]
    assert "Authorization" in response.headers["Access-Control-Allow-Headers"]


def test_wrong_token_is_never_taken_for_anonymous(service):
    wrong = {"Authorization": b"Bearer \xe9"}
    assert "not valid" in refusal(service.http.post("/run", json={"code": ""}, headers=wrong), 401)
    refusal(service.http.get("/stats", headers=wrong), 401)
