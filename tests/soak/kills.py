"""SIGKILL at random moments, to a service that is at work."""

import random
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import httpx
import psutil

from sandrun import SandrunClient
from tests.harness import ADMIN, PATIENCE, until
from tests.service.test_recovery import all_gone

CODE = "import time; print('begun', flush=True); time.sleep({}); open('f', 'w').write('whole')"
VICTIMS = {
    "the API process": lambda service: service.api_process(),
    "the launcher": lambda service: psutil.Process(service.process.pid),
    "a fork server": lambda service: service.fork_server(),
}


def submit(service, who, chance, done):
    accepted = []
    with service.client() as http, suppress(httpx.TransportError):
        while not done.wait(chance.uniform(0, 0.05)):
            fields = {"code": CODE.format(chance.choice([0, 0, 0.02, 0.2]))}
            answer = http.post("/run?wait=0", json=fields, headers=who)
            assert answer.status_code in (200, 503), answer.text
            accepted += [answer.json()["job_id"]] if answer.is_success else []
    return accepted


def kill_once(service, victim, chance):
    """Returns the jobs that had been accepted. The service then runs again, as under systemd."""
    done = threading.Event()
    with ThreadPoolExecutor() as threads:
        callers = [
            threads.submit(submit, service, who, random.Random(chance.random()), done)
            for who in ({}, {}, ADMIN)
        ]
        time.sleep(chance.uniform(0.02, 0.6))
        processes = service.descendants()
        VICTIMS[victim](service).kill()
        time.sleep(0.1)
        done.set()
    if victim != "a fork server":
        service.process.wait(PATIENCE)
        until(lambda: all_gone(processes))
        service.http.close()
        service.start()
    return [job_id for caller in callers for job_id in caller.result()]


def kill_often(service, kills, seed):
    """Every accepted job must end, with a receipt that holds. Returns how they did."""
    chance, accepted, endings = random.Random(seed), [], Counter()
    with SandrunClient(service.url, token="the-admin-token", worker_id=service.worker_id) as client:
        for number in range(kills):
            accepted += kill_once(service, list(VICTIMS)[number % len(VICTIMS)], chance)
            assert "Traceback" not in service.log
            if number % 5 == 4 or number == kills - 1:  # so that some kills meet a recovery
                for job_id in accepted:
                    job, logs = client._remote.result(job_id)
                    endings[job["termination"]] += 1
                    assert job["termination"] in ("exited", "interrupted"), job
                    if job["termination"] == "exited":
                        assert (logs["stdout"], client.download_file(job_id, "f")) == (
                            "begun\n",
                            b"whole",
                        )
                accepted.clear()
    service.assert_healthy()
    return endings
