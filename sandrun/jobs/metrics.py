"""What the operator learns of jobs: Prometheus metrics, and one line of the log for each.

Neither holds anything that a caller chose, or by which a job or its caller could be found.
"""

import logging
from collections.abc import Container

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, generate_latest

from sandrun.config import MB
from sandrun.jobs.desk import Desk
from sandrun.jobs.record import Record

log = logging.getLogger(__name__)

_SECONDS = (0.005, 0.025, 0.1, 0.5, 2.5, 10, 60, 300, 1800)
_BYTES = tuple(MB << shift for shift in range(2, 13, 2))
_ID_DIGITS = 8


class Metrics:
    def __init__(self, jobs: Desk, languages: Container[str]) -> None:
        self._languages = languages
        self._registry = CollectorRegistry()
        spool, kept = jobs.stores.fleeting.spool, jobs.stores.kept.spool
        for name, meaning, read in (
            ("jobs_waiting", "Jobs that wait for packages or their turn", lambda: jobs.waiting),
            ("jobs_running", "Jobs that run", lambda: jobs.running),
            ("workers", "Jobs that may run at once", lambda: jobs.places),
            ("stored_bytes", "Inputs, logs and outputs in RAM", lambda: spool.used),
            ("store_capacity_bytes", "Stored bytes at which jobs get 503", lambda: spool.capacity),
            ("kept_bytes", "The same of jobs with a credential, on disk", lambda: kept.used),
        ):
            Gauge(f"sandrun_{name}", meaning, registry=self._registry).set_function(read)
        self._ended = self._counter("jobs", "Jobs that ended", "status", "termination", "language")
        self._cpu = self._counter("job_cpu_seconds", "CPU time of jobs that ended")
        self._refused = self._counter("refusals", "Requests that were answered in error", "code")
        self._waited = self._histogram("job_wait_seconds", "From submission to start", _SECONDS)
        self._ran = self._histogram("job_run_seconds", "From start to end", _SECONDS)
        self._memory = self._histogram("job_memory_peak_bytes", "Peak memory", _BYTES)
        jobs.observers.append(self._job_ended)

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"sandrun_{name}", meaning, labels, registry=self._registry)

    def _histogram(self, name: str, meaning: str, buckets: tuple[float, ...]) -> Histogram:
        return Histogram(f"sandrun_{name}", meaning, registry=self._registry, buckets=buckets)

    def render(self) -> bytes:
        return generate_latest(self._registry)

    def request_refused(self, status: int) -> None:
        self._refused.labels(status).inc()

    def _job_ended(self, record: Record) -> None:
        ending = record.ending
        assert ending is not None and record.finished_at is not None
        # The interpreter of a script that is executed itself comes from the script's first line.
        language = name if (name := record.interpreter.lower()) in self._languages else "other"
        waited = max((record.started_at or record.finished_at) - record.submitted_at, 0)
        self._ended.labels(record.status, ending.termination, language).inc()
        self._cpu.inc(max(ending.cpu_seconds, 0))
        if record.started_at is not None:
            self._waited.observe(waited)
            self._ran.observe(ending.wall_seconds)
            self._memory.observe(ending.memory_peak_bytes)
        fields = {
            "event": "job",
            "id": record.id.removeprefix("job-")[:_ID_DIGITS],
            "status": record.status,
            "termination": ending.termination,
            "exit_code": "" if ending.exit_code is None else ending.exit_code,
            "language": language,
            "environment": record.environment,
            "wait_ms": f"{waited * 1000:.1f}",
            "wall_ms": f"{ending.wall_time_ms:.1f}",
            "cpu_ms": f"{ending.cpu_seconds * 1000:.1f}",
            "memory_bytes": ending.memory_peak_bytes,
        }
        log.info(" ".join(f"{key}={value}" for key, value in fields.items()))
