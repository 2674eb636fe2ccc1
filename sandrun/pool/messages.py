"""What gateways and workers say, in MessagePack. Fields may be added, with defaults."""

from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct

from sandrun.formats.envelope import Envelope
from sandrun.jobs.record import Order, Output, Record
from sandrun.pool.offer import Needs, Offer

encode = msgspec.msgpack.encode
RunId = Annotated[str, Meta(pattern=r"^[0-9a-f]{16}\Z")]


def decode(data: bytes, kind: Any) -> Any:
    """None for anything else: a worker can have the server send its answers to any subject."""
    try:
        return msgspec.msgpack.decode(data, type=kind)
    except (msgspec.DecodeError, ValueError, RecursionError):
        return None


# The ledger's entries. Each lies under the id of its job. These are a gateway's:


class Accepted(Struct, tag=True):
    record: Record
    gateway: str
    """Which looks after it first."""

    needs: Needs
    lane: str
    profiles: list[str]
    """Of the workers that pull from the lane."""

    slots: int
    """One for each replica."""

    inputs_at: int
    counted: bool
    idempotency: str | None


class Stop(Struct, tag=True):
    pass


class Settled(Struct, tag=True):
    """The run's result has been verified. For each slot, only the first of these counts."""

    run: str
    failed: bool
    outputs: int


class Refused(Struct, tag=True):
    run: str
    reason: str


class GivenUp(Struct, tag=True):
    """The job ends without a worker's result."""

    record: Record
    receipt: Envelope


class Downloaded(Struct, tag=True):
    paths: list[int]
    """Checksums of them."""


class Erased(Struct, tag=True):
    job_id: str
    owner: str
    counted_at: float | None
    """When it counted toward its owner's jobs of the hour. None takes that back."""


# And these are a worker's:


class Started(Struct, tag=True):
    run: RunId
    slot: int
    builds: bool = False


class Used(Struct, tag=True):
    run: RunId
    cpu_seconds: Annotated[float, Meta(ge=0, le=1e9)]
    """In all, so far."""


class Done(Used, tag=True):
    """Its tape is whole."""


class Left(Used, tag=True):
    """The worker has handed the job back, through no fault of the job's."""


OfGateway = Accepted | Stop | Settled | Refused | GivenUp | Downloaded | Erased
OfWorker = Started | Used | Done | Left


class Token(Struct):
    """In the work queue."""

    job_id: str
    slot: int
    slots: int
    inputs_at: int


class Brief(Struct):
    """Begins the tape of a job's inputs."""

    record: Record
    order: Order


class Outcome(Struct):
    """On a run's tape, behind its logs and before the bytes of its outputs."""

    record: Record
    outputs: list[Output]
    receipt: bytes


class Hello(Struct):
    runs: dict[str, tuple[str, int]]
    """For each job: its run, and the number of the entry that says so."""

    draining: bool
    offer: Offer | None


class Briefing(Struct):
    seen: int
    """The last entry of the ledger that it takes into account."""

    room: int | None
    lanes: list[str]
    unwanted: list[str]
    wants_offer: bool
