"""Many mixed jobs, with followers of whom some are slow and some vanish."""

import random
import socket
import struct
import threading
import time
from collections import Counter, deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import psutil

from tests.harness import tar_of, until
from tests.service.test_recovery import cgroups_of

# The weight of each kind, its fields, and how it must end.
KINDS = [
    (40, {"code": "print('hello')"}, "exited"),
    (20, {"code": "echo hello; echo err >&2", "interpreter": "sh"}, "exited"),
    (10, {"code": "for n in range(20): open(f'{n}', 'w').write('x' * 999)"}, "exited"),
    (8, {"code": "for n in range(2000): print(n, 'x' * 99)"}, "exited"),
    (5, {"code": "1 / 0", "memory_mb": 64}, "exited"),
    (4, {"code": "import os; os.fork(); os.abort()"}, "signaled"),
    (3, {"code": "sleep 9 & sleep 9 & exit", "interpreter": "sh"}, "exited"),
    (3, {"code": "print(input())", "cases": [{"stdin": "a"}] * 2}, "exited"),
    (2, {"code": "import time; time.sleep(9)", "timeout": 0.05}, "timeout"),
    (2, {"code": "print(1)", "warm": False}, "exited"),
    (1, {"code": "while True: pass", "cpu_seconds": 0.02}, "cpu_limit"),
    (1, {"code": "b'x' * 99_000_000", "memory_mb": 16}, "memory_limit"),
    (1, {"code": "import time; time.sleep(99)"}, "cancelled"),
]
ARCHIVE = tar_of({"main.py": "import lib.a", "lib/a.py": "print('hello')"})
CALLERS = 6
_KEPT = 50


def holdings(service):
    """All that a job could leave behind."""
    launcher, api = psutil.Process(service.process.pid), service.api_process()
    others = service.descendants()
    return {
        "descriptors": launcher.num_fds() + api.num_fds() + service.fork_server().num_fds(),
        "cgroups": sum(path.is_dir() for top in cgroups_of(service) for path in top.rglob("*")),
        "mounts": sum(
            len(Path(f"/proc/{p.pid}/mounts").read_text().splitlines()) for p in (launcher, api)
        ),
        "processes": len(others),
        "uids": len({process.uids().real for process in others}),
        "stored files": len(list(service.runtime.rglob("job-*"))),
    }


def at_rest(service, quiet_seconds, like=None):
    """Returns the holdings once they are steady, and the memory in MB."""

    def steady():
        with suppress(psutil.Error, OSError):
            first = holdings(service)
            time.sleep(0.5)
            return first == holdings(service) and first

    service.http.close()
    service.http = service.client()
    with suppress(AssertionError):  # the caller's comparison says more
        until(lambda: (now := steady()) and like in (None, now))
    time.sleep(quiet_seconds)
    processes = [psutil.Process(service.process.pid), *service.descendants()]
    return until(steady), sum(each.memory_full_info().pss for each in processes) / 2**20


def follow(service, recent, chance, done):
    """One follower, on one job after another."""
    address = (service.http.base_url.host, service.http.base_url.port)
    upgrade = (
        "Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n"
        "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n"
    )
    close = "Connection: close\r\n"
    while not done.wait(chance.uniform(0, 1)):
        path, more = chance.choice(
            [("/events/{}", close), ("/logs/{}?follow=1", close), ("/stream/{}", upgrade)]
        )
        with socket.socket() as line, suppress(ConnectionError, TimeoutError):
            line.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2048)
            line.settimeout(5)
            line.connect(address)
            line.sendall(
                f"GET {path.format(recent[-1])} HTTP/1.1\r\nHost: a\r\n{more}\r\n".encode()
            )
            habit = chance.choice(["reads", "is slow", "is slow", "vanishes"])
            for _ in range({"reads": 10**6, "is slow": 20, "vanishes": chance.randrange(3)}[habit]):
                if not line.recv(2048) or (habit == "is slow" and done.wait(1)):
                    break
            line.setsockopt(
                socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", habit == "vanishes", 0)
            )
            done.wait(chance.uniform(0, 10))


def run_jobs(service, jobs, followers, seed):
    """Each job is checked, and later erased. Returns how they ended."""
    recent, done = deque(["job-none"]), threading.Event()

    def work(number):
        chance, endings = random.Random(f"{seed} {number}"), Counter()
        with service.client(f"127.0.0.{2 + number}") as http:
            for _ in range(number, jobs, CALLERS):
                [(_, fields, expected)] = chance.choices(KINDS, [kind[0] for kind in KINDS])
                if expected == "exited" and chance.random() < 0.05:
                    accepted = http.post("/submit", files={"files": ("a.tgz", ARCHIVE)})
                else:
                    accepted = http.post("/run?wait=0", json=fields)
                recent.append(job_id := accepted.raise_for_status().json()["job_id"])
                if expected == "cancelled":
                    job = http.delete(f"/jobs/{job_id}?keep=1").json()
                else:
                    job = http.get(f"/status/{job_id}?wait=150").json()
                assert job.get("termination") == expected, (fields, job)
                endings[expected] += 1
                ended.append(job_id)
                if len(ended) > _KEPT:
                    http.delete(f"/jobs/{ended.popleft()}").raise_for_status()
                    recent.popleft()
        return endings

    ended = deque()
    with ThreadPoolExecutor(CALLERS + followers) as threads:
        following = [
            threads.submit(
                follow, service, recent, random.Random(f"{seed} follower {number}"), done
            )
            for number in range(followers)
        ]
        try:
            endings = sum(threads.map(work, range(CALLERS)), Counter())
        finally:
            done.set()
    for each in following:
        each.result()
    for job_id in ended:
        service.http.delete(f"/jobs/{job_id}").raise_for_status()
    return endings


def soak(service, jobs, followers, seed, quiet_seconds=0):
    """Returns the endings, and the holdings and memory before and after."""
    run_jobs(service, min(jobs, 2000) // 2, followers, f"{seed} to warm up")
    before = at_rest(service, quiet_seconds)
    endings = run_jobs(service, jobs, followers, seed)
    return endings, before, at_rest(service, quiet_seconds, like=before[0])
