import os
import threading
import time

import psutil

from tests.benchmarks.report import against, heading, row
from tests.harness import tar_of

MB = 1 << 20


def growth_during(process, action):
    """Returns the rise of the process's PSS at its highest, in MB, and the action's result."""
    samples, done = [process.memory_full_info().pss], threading.Event()

    def sample():
        while not done.wait(0.005):
            samples.append(process.memory_full_info().pss)

    sampler = threading.Thread(target=sample)
    sampler.start()
    try:
        result = action()
    finally:
        done.set()
        sampler.join()
    return (max(samples) - samples[0]) / MB, result


def measure(service, _):
    heading("Memory (PSS)")
    service.assert_healthy()
    time.sleep(1)
    processes = [psutil.Process(service.process.pid), *service.descendants()]
    idle = sum(process.memory_full_info().pss for process in processes) / MB
    row(f"idle, all {len(processes)} processes", f"{idle:.0f} MB", against(idle, at_most=150))

    packed = tar_of({"run.sh": "mv in out", "in": os.urandom(90 * MB)}, compresslevel=1)
    api = service.api_process()
    growth, response = growth_during(api, lambda: service.upload(packed))
    row("API process, 90 MB upload", f"+{growth:.1f} MB", against(growth, at_most=30))
    job_id = response.json()["job_id"]
    for label, path in {"download": "/out", "download as tar.gz": ""}.items():
        url = f"/download/{job_id}{path}"
        growth, response = growth_during(api, lambda url=url: service.http.get(url))
        assert len(response.content) >= 90 * MB
        row(f"API process, 90 MB {label}", f"+{growth:.1f} MB", against(growth, at_most=30))
    service.http.delete(f"/jobs/{job_id}")
