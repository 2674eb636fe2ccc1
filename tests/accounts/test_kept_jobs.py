"""Jobs with a credential: their limits, their quota, where they lie, and their backup."""

import io
import json
import shutil
import signal
import subprocess
import tarfile
import threading

from sandrun import SandrunClient
from tests.accounts.people import SETTINGS, People, bearer, signed
from tests.harness import ADMIN, Service, refusal, sandrun, until

WRITER = "print('said'); open('a', 'w').write('made')"


def test_ceilings_are_higher_but_hold(people, http):
    key = bearer(people.key(preset="job_runner")["key"])
    job = {"code": "x = b'x' * 700 * 2**20", "memory_mb": 1024}
    assert "anonymous jobs" in refusal(http.post("/run", json=job))
    assert http.post("/run", json=job, headers=key).json()["status"] == "completed"
    assert "2048 at most" in refusal(http.post("/run", json=job | {"memory_mb": 4096}, headers=key))


def test_quota_is_the_owners_whatever_the_credential_or_address(issuer, start_service):
    people = People(service := start_service(**SETTINGS | {"owner_jobs_per_hour": 2}), issuer)
    session = people.session("ada")
    token = bearer(people.token(session)["token"])
    service.begin("", headers=session)
    service.begin("", service.client("127.0.0.2"), token)
    refused = service.client("127.0.0.3").post("/run", json={"code": ""}, headers=token)
    assert (refused.status_code, "2/2" in refused.json()["reason"]) == (429, True)
    assert service.http.get("/stats", headers=token).json()["your_quota"]["limit"] == 120
    for other in (None, people.session("bob"), bearer(signed())):
        service.begin("", headers=other)


def test_kept_bytes_count_until_the_job_is_erased(start_service):
    service, owner = start_service(**SETTINGS, owner_stored_mb=1), bearer(signed())
    job = service.http.post("/run", json={"code": "print('x' * 2**20)"}, headers=owner).json()
    service.stop()
    refused = service.start().http.post("/run", json={"code": ""}, headers=owner)
    assert "quota of 1 MB" in refused.json()["reason"]
    service.http.delete(f"/jobs/{job['job_id']}", headers=owner)
    service.begin("", headers=owner)


def test_own_jobs_are_listed_in_pages(people, http):
    owner = bearer(signed(sub=77))
    ids = [people.service.begin("", headers=owner) for _ in range(3)]
    first = http.get("/api/user/jobs?limit=2", headers=owner).json()
    second = http.get(f"/api/user/jobs?before={first['next_before']}", headers=owner).json()
    assert [job["job_id"] for job in first["jobs"] + second["jobs"]] == ids[::-1]
    assert second["next_before"] is None
    assert http.get("/api/user/jobs?everyone=1", headers=owner).status_code == 403
    assert ids[0] in http.get("/api/user/jobs?everyone=1", headers=ADMIN).text


def test_kept_jobs_outlast_a_reboot_and_anonymous_ones_do_not(start_service):
    service, owner = start_service(**SETTINGS, workers=1), signed()
    finished = SandrunClient(service.url, token=owner).run_and_wait(WRITER)["job_id"]
    anonymous = service.begin("import time; time.sleep(200)")
    queued = service.begin(WRITER, headers=bearer(owner))
    service.stop(signal.SIGKILL)
    shutil.rmtree(service.runtime / "jobs")
    client = SandrunClient(service.start().url, token=owner, worker_id=service.worker_id)
    client.wait_for_completion(queued)
    assert [client.download_file(each, "a") for each in (finished, queued)] == [b"made"] * 2
    assert service.http.get(f"/status/{anonymous}").status_code == 404


def test_job_is_erased_after_the_retention(start_service):
    service = start_service(retention_days=1 / 86_400)
    job = service.http.post("/run", json={"code": WRITER}, headers=ADMIN).json()
    assert job["stdout"] == "said\n"
    until(lambda: service.http.get(f"/status/{job['job_id']}", headers=ADMIN).status_code == 404)
    assert list(service.home.glob("state/data/spool/*")) == []


def test_two_services_cannot_share_their_state(people):
    other = Service(state_dir=people.state)
    try:
        assert "another sandrun is using" in sandrun("serve", variables=other.variables).stderr
    finally:
        other.__exit__()


def test_backup_of_a_busy_service_restores_whole(issuer, start_service, tmp_path):
    people = People(service := start_service(**SETTINGS), issuer)
    token = people.token(people.session("ada"))["token"]
    client, done = SandrunClient(service.url, token=token), threading.Event()
    kept = client.run_and_wait(WRITER)["job_id"]
    service.run("print('anonymous' + ' data')")

    def churn():
        recent = []
        while not done.is_set() and len(recent) < 100:
            recent.append(service.begin(WRITER, headers=ADMIN))
            service.http.get(f"/status/{recent[-1]}?wait=60", headers=ADMIN)
            if len(recent) > 20:
                service.http.delete(f"/jobs/{recent.pop(0)}", headers=ADMIN)

    (busy := threading.Thread(target=churn)).start()
    try:
        made = sandrun("backup", file := tmp_path / "backup.tar", variables=service.variables)
    finally:
        done.set()
        busy.join()
    assert made.returncode == 0, made.stderr
    assert file.stat().st_mode & 0o777 == 0o600
    assert b"anonymous data" not in file.read_bytes()
    assert "exists" in sandrun("backup", file, variables=service.variables).stderr
    worker_id, port = service.worker_id, service.url.rpartition(":")[2]
    service.stop()

    (tmp_path / "restored").mkdir()
    subprocess.run(["tar", "-C", tmp_path / "restored", "-xpf", file], check=True)
    people.service = restored = start_service(
        **SETTINGS, state_dir=tmp_path / "restored", port=port
    )
    assert SandrunClient(restored.url, token=token).get_logs(kept)["stdout"] == "said\n"
    assert (
        people.me(people.session("ada")).json()["owner"] == people.me(bearer(token)).json()["owner"]
    )
    admin = SandrunClient(restored.url, token="the-admin-token", worker_id=worker_id)
    jobs = people.admin("GET", "/api/user/jobs?everyone=1&limit=200")["jobs"]
    assert len(jobs) > 1
    assert all(admin.download_file(job["job_id"], "a") == b"made" for job in jobs)


def test_backup_goes_to_stdout_and_a_failed_one_leaves_nothing(people, tmp_path):
    piped = sandrun("backup", "-", variables=people.service.variables, text=False, input=b"").stdout
    with tarfile.open(fileobj=io.BytesIO(piped)) as tar:
        assert {"worker-key.pem", "secret.key", "data/state.sqlite"} <= set(tar.getnames())
    failed = sandrun("backup", tmp_path / "b.tar", variables={"SANDRUN_STATE_DIR": str(tmp_path)})
    assert (failed.returncode, "holds no state" in failed.stderr) == (1, True)
    assert list(tmp_path.iterdir()) == []


def test_key_can_be_made_before_the_first_start():
    service = Service()
    key = json.loads(
        sandrun("keys", "create", "early", "--json", variables=service.variables).stdout
    )
    with service:
        assert (
            service.http.get("/auth/me", headers=bearer(key["key"])).json()["credential"] == "key"
        )
