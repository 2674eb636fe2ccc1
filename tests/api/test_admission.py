"""Quotas and the queue, on the real service. Their windows are tested in tests/jobs."""

import socket
from contextlib import ExitStack

from tests.harness import ADMIN, NO_QUOTAS, refusal, until

SLEEP = "import time; time.sleep(100)"


def submit(client, code="", headers=None):
    return client.post("/run?wait=0", json={"code": code}, headers=headers)


def reason(response):
    assert refusal(response, 429) == "Rate limit exceeded"
    assert response.headers["Retry-After"] == str(response.json()["retry_after"])
    return response.json()["reason"]


def test_third_job_at_once_is_refused_for_that_address_alone(start_service):
    own = start_service()
    first, _ = own.begin(SLEEP), own.begin(SLEEP)
    assert "2/2" in reason(submit(own.http))
    assert "2/2" in reason(submit(own.http, headers={"X-Forwarded-For": "203.0.113.9"}))
    assert "2/2" in reason(own.upload(bytes(50 << 20)))
    stats = own.http.get("/stats").json()
    assert (stats["your_quota"]["active_jobs"], stats["your_quota"]["can_submit"]) == (2, False)
    assert stats["system"] == {"queue_length": 0, "active_jobs": 2}

    assert submit(own.client("127.0.0.2")).status_code == 200
    assert submit(own.http, headers=ADMIN).status_code == 200
    own.http.delete(f"/jobs/{first}")
    assert submit(own.http).status_code == 200


def test_hourly_quota_counts_deleted_jobs_but_not_refused_ones(start_service):
    own = start_service()
    refusal(own.http.post("/run", json={}))
    for _ in range(20):
        own.http.delete(f"/jobs/{own.run('')['job_id']}")
    response = submit(own.http)
    assert "20/20" in reason(response)
    assert 3000 < response.json()["retry_after"] <= 3600


def test_cpu_of_a_running_job_counts(start_service):
    own = start_service(quota_cpu_seconds_per_minute=0.5)
    job_id = own.begin(f"import time\nwhile time.process_time() < 0.6: pass\n{SLEEP}")
    until(lambda: not own.http.get("/stats").json()["your_quota"]["can_submit"])
    assert own.status(job_id)["status"] == "running"
    assert reason(submit(own.http)).startswith("CPU quota exhausted")
    quota = own.http.get("/stats").json()["your_quota"]
    assert (quota["limit"], quota["available"], quota["used"] >= 0.5) == (0.5, 0, True)


def test_trusted_proxy_names_the_caller(start_service):
    own = start_service(trusted_proxies="127.0.0.1, 10.0.0.0/8", quota_jobs_per_hour=1)

    def status(hops):
        return submit(own.http, headers={"X-Forwarded-For": hops}).status_code

    assert [status("2001:db8::1"), status("2001:db8:0:1::1")] == [200, 200]
    assert status("198.51.100.1, 2001:db8::2, 10.0.0.1") == 429


def test_newcomer_goes_before_a_backlog_and_a_full_queue_refuses(start_service):
    own = start_service(workers=1, queue_length=4, **NO_QUOTAS)
    running, *backlog = (own.begin(SLEEP) for _ in range(4))
    newcomer = own.begin("", own.client("127.0.0.2"))
    positions = [own.status(job_id)["queue_position"] for job_id in (newcomer, *backlog)]
    assert positions == [1, 2, 3, 4]
    full = submit(own.http)
    assert "queue is full" in refusal(full, 503)
    assert "Retry-After" in full.headers

    assert own.http.delete(f"/jobs/{backlog[1]}").json()["termination"] == "cancelled"
    own.http.delete(f"/jobs/{running}")
    assert own.end_of(newcomer)["status"] == "completed"
    assert own.status(backlog[2])["queue_position"] == 1


def test_full_store_refuses_until_there_is_room(start_service):
    own = start_service(runtime_mb=1)
    job_id = own.run("open('big', 'wb').write(bytes(2 << 20))")["job_id"]
    assert "storage is full" in refusal(submit(own.http), 503)
    assert own.http.get("/health").status_code == 503
    assert len(own.http.get(f"/download/{job_id}/big").content) == 2 << 20
    own.http.delete(f"/jobs/{job_id}")
    own.assert_healthy()


def test_stalled_uploads_are_bounded_for_each_address(start_service):
    own = start_service()
    with ExitStack() as lines:
        for _ in range(4):
            line = lines.enter_context(
                socket.create_connection(("127.0.0.1", own.http.base_url.port))
            )
            line.sendall(b"POST /run HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\n")
        until(lambda: own.http.post("/run", json={}).status_code == 429)
        assert submit(own.client("127.0.0.2")).status_code == 200
    until(lambda: submit(own.http).status_code == 200)
