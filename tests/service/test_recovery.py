"""An accepted job reaches a final state, however the service ends."""

import os
import signal
from pathlib import Path

import psutil
import pytest

from sandrun.sandbox.hierarchy import find_group
from sandrun.sandbox.stock import READY
from tests.harness import NO_QUOTAS, refusal, sandrun, until

SLEEPER = """
    import signal
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
    print("begun")
    with open("/proc/self/comm", "w") as name:
        name.write("sleeper")
    signal.sigwait([signal.SIGUSR1])
"""


def all_gone(processes):
    def lives(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return not any(map(lives, processes))


def cgroups_of(service):
    membership = Path(f"/proc/{service.process.pid}/cgroup").read_text()
    group = find_group(membership, Path("/proc/self/mountinfo").read_text())
    return [Path(directory).parent for directory in group.distinct]


@pytest.mark.parametrize("victim", ["launcher", "api"])
def test_jobs_outlast_kill_9(start_service, victim):
    own = start_service(workers=1, quota_concurrent_jobs=3, quota_jobs_per_hour=3)
    finished = own.run("print('done'); open('f', 'w').write('kept')")
    running, queued = own.begin(SLEEPER), own.begin("print(input())", stdin="later")
    own.wait_for_text(running, "begun")
    processes, worker_id = own.descendants(), own.worker_id

    os.kill(own.process.pid if victim == "launcher" else own.api_process().pid, signal.SIGKILL)
    assert own.process.wait() != 0
    until(lambda: all_gone(processes))
    own.start()

    assert own.worker_id == worker_id
    assert own.status(finished["job_id"]).items() <= finished.items()
    assert own.http.get(f"/download/{finished['job_id']}/f").text == "kept"
    assert own.end_of(queued)["status"] == "completed"
    assert own.http.get(f"/logs/{queued}").text == "later\n"
    interrupted = own.status(running)
    assert (interrupted["status"], interrupted["termination"]) == ("failed", "interrupted")
    assert own.http.get(f"/logs/{running}").text == "begun\n"
    receipt = own.http.get(f"/receipt/{running}").text
    assert "interrupted" in sandrun("verify", "-", "--worker-id", worker_id, input=receipt).stdout
    refusal(own.http.post("/run", json={"code": ""}), 429)


def test_next_start_clears_the_cgroups_of_a_killed_service(start_service):
    own = start_service()
    for _ in range(10):
        own.run("")
    left = [path for top in cgroups_of(own) for path in top.glob("sandboxes/1[0-9]")]
    assert left
    own.stop(signal.SIGKILL)
    own.start()
    until(lambda: not any(path.exists() for path in left))


def test_service_outlives_its_fork_server(start_service):
    own = start_service()
    running = own.begin(SLEEPER)
    own.wait_for_text(running, "begun")
    own.fork_server().kill()
    assert own.end_of(running)["termination"] == "interrupted"
    for _ in range(6):
        own.assert_healthy()


def test_shutdown_lets_running_jobs_end_and_keeps_the_queue(start_service):
    own = start_service(workers=1, drain_seconds=100)
    running, queued = own.begin(SLEEPER), own.begin("")
    sleeper = until(lambda: own.process_named("sleeper"))
    processes, cgroups = own.descendants(), cgroups_of(own)

    own.process.terminate()
    until(lambda: own.http.get("/health").status_code == 503)
    assert own.http.get("/health").json()["status"] == "draining"
    assert "shutting down" in refusal(own.client("127.0.0.2").post("/run", json={"code": ""}), 503)
    sleeper.send_signal(signal.SIGUSR1)
    assert own.process.wait() == 0
    assert all_gone(processes)
    until(lambda: not any(path.exists() for path in cgroups))

    own.start()
    assert [own.end_of(job_id)["status"] for job_id in (running, queued)] == ["completed"] * 2


def test_shutdown_interrupts_what_outlasts_the_drain(start_service):
    own = start_service()
    running = own.begin(SLEEPER)
    own.wait_for_text(running, "begun")
    assert own.stop(signal.SIGINT) == 0
    assert own.start().status(running)["termination"] == "interrupted"


def test_jobs_leave_no_descriptor_process_or_cgroup_behind(start_service):
    own = start_service(**NO_QUOTAS)

    def held():
        groups = sum(path.is_dir() for path in cgroups_of(own)[0].glob("sandboxes/*"))
        processes = (psutil.Process(own.process.pid), own.api_process())
        return [groups, len(own.descendants()), *(process.num_fds() for process in processes)]

    own.http.get("/health")
    at_rest = [1 + READY, 2 + 2 * READY]  # beside the ready ones, the fork server and the API
    before = until(lambda: (now := held())[:2] == at_rest and now == held() and now)
    for code in ("open('f', 'w')", "1 / 0", "import os; os.fork(); os.abort()") * 10:
        own.run(code)
    until(lambda: all(now <= then for now, then in zip(held(), before, strict=True)))
