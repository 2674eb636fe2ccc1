"""Puts a status document into words."""

from collections.abc import Iterator, Mapping
from typing import Any

from sandrun.config import MB

Job = Mapping[str, Any]


def headline(job: Job) -> str:
    if job["termination"] is None:
        position = job["queue_position"]
        return f"queued, at position {position}" if position else str(job["status"])
    used = job["execution_metadata"]
    return (
        f"{job['status']} in {used['wall_time_ms'] / 1000:.3f} s, with "
        f"{used['cpu_seconds']:.3f} CPU-seconds and {used['memory_peak_bytes'] / MB:.1f} MB"
    )


def remarks(job: Job) -> Iterator[str]:
    """What its streams don't tell."""
    for case in job["cases"] or ():
        yield f"case {case['name']}: {case['verdict'] or 'not judged'}"
    if replicas := job.get("replicas"):
        verdict = "agree" if replicas["agree"] else "DIFFER"
        yield f"Its {len(replicas['receipts'])} replicas {verdict}."
    if job["truncated"]:
        yield "The job printed more than the server keeps."
    for skipped in job["skipped_outputs"]:
        yield f"{skipped['path']!r} was not kept: {skipped['reason']}"
    if job["error"]:
        yield job["error"]
