"""The workers that are listed, what each offers, and whether it is well."""

import base64
import logging
import ssl
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import httpx
import msgspec
import trio
from msgspec import Meta, Struct

from sandrun.documents import convert, decode_text
from sandrun.environments.menu import Menu
from sandrun.errors import BadRequestError, SetupError
from sandrun.pool import messages as say
from sandrun.pool import names
from sandrun.pool.board import Board
from sandrun.pool.ledger import Ledger
from sandrun.pool.link import Link
from sandrun.pool.offer import Needs, Offer, menu_of

log = logging.getLogger(__name__)

_CHECK_SECONDS = 5
_CHECKS_AT_ONCE = 32


def plain_id(worker_id: str) -> str:
    """Raises ValueError."""
    try:
        if len(key := base64.b64decode(worker_id.strip(), b"-_", validate=True)) == 32:
            return base64.b64encode(key).decode()
    except ValueError:
        pass
    raise ValueError(f"{worker_id[:60]!r} is no worker id; `sandrun --generate-key` prints one")


class Listing(Struct):
    worker_id: str
    endpoint: Annotated[str, Meta(pattern=r"^https?://[^/\s?#]+[^\s?#]*$")]
    max_concurrent_jobs: Annotated[int, Meta(ge=1, le=4096)] = 4

    def __post_init__(self) -> None:
        self.worker_id = plain_id(self.worker_id)


def read_listings(path: Path) -> list[Listing]:
    """Raises SetupError."""
    place, listings = str(path), {}
    try:
        entries = msgspec.json.decode(
            decode_text(path.read_bytes(), "it"), type=list[dict[str, Any]]
        )
        for number, fields in enumerate(entries, 1):
            place = f"{path}, worker {number}"
            if (listing := convert(fields, Listing, "field")).worker_id in listings:
                raise BadRequestError("its worker_id is listed twice")
            listings[listing.worker_id] = listing
    except OSError as error:
        raise SetupError(f"cannot read {path}: {error.strerror}") from None
    except (msgspec.DecodeError, RecursionError) as error:
        raise SetupError(f"{path} is not a JSON list of workers: {error}") from None
    except BadRequestError as error:
        raise SetupError(f"{place}: {error.message}") from None
    return list(listings.values())


@dataclass
class Member:
    name: str
    listing: Listing
    offer: Offer | None = None
    heard_until: float = 0
    runs: frozenset[str] = frozenset()
    draining: bool = False
    fault: str | None = None
    """Of its endpoint, once that has been checked."""

    is_checked: bool = False
    is_being_checked: bool = False

    @property
    def is_heard(self) -> bool:
        return trio.current_time() <= self.heard_until

    @property
    def problem(self) -> str | None:
        if self.fault or not self.is_checked:
            return self.fault or "it has not been checked yet"
        if self.offer is None or not self.is_heard:
            return "it is not heard over NATS"
        return "it is draining" if self.draining else None


class _Health(Struct):
    status: str
    worker_id: str


class Members:
    def __init__(
        self, nursery: trio.Nursery, link: Link, ledger: Ledger, board: Board, lease_seconds: float
    ) -> None:
        self.by_name: dict[str, Member] = {}
        self.menu: Menu = menu_of([])
        self._nursery = nursery
        self._link = link
        self._ledger = ledger
        self._board = board
        self._lease_seconds = lease_seconds
        self._checks = trio.CapacityLimiter(_CHECKS_AT_ONCE)
        self._trust = ssl.create_default_context()
        nursery.start_soon(self._listen)
        nursery.start_soon(self._keep_checking)

    def set_listings(self, listings: Iterable[Listing]) -> None:
        earlier, self.by_name = self.by_name, {}
        for listing in listings:
            name = names.name_of(listing.worker_id)
            member = self.by_name[name] = earlier.pop(name, Member(name, listing))
            member.listing = listing
            self._check_soon(member)
        self.menu = menu_of(self.offers)
        for name in earlier:
            self.brief(name)

    @property
    def offers(self) -> list[Offer]:
        """Also of those that are unwell for now."""
        return [member.offer for member in self.by_name.values() if member.offer]

    @property
    def healthy(self) -> list[Member]:
        return [member for member in self.by_name.values() if member.problem is None]

    def fitting(self, needs: Needs, replicas: int) -> list[str]:
        """The profiles of the workers that fit. Raises BadRequestError if they are too few."""
        offers = self.offers
        kinds = {offer.profile: offer for offer in offers}
        shortfalls = {profile: offer.shortfall(needs) for profile, offer in kinds.items()}
        if not (count := sum(shortfalls[offer.profile] is None for offer in offers)):
            reasons = "; on another, ".join(dict.fromkeys(map(str, shortfalls.values())))
            raise BadRequestError(f"no worker of this pool fits the job: on one, {reasons}")
        if count < replicas:
            raise BadRequestError(f"replicas is {replicas}, but only {count} workers fit the job")
        return sorted(profile for profile, shortfall in shortfalls.items() if shortfall is None)

    def brief(self, name: str, unwanted: Iterable[str] = ()) -> None:
        """One that isn't listed, or isn't who it should be, gets no room."""
        room: int | None = 0
        lanes, member = [], self.by_name.get(name)
        if member and not member.fault:
            room = member.listing.max_concurrent_jobs if member.is_checked else None
        if member and member.offer:
            lanes = [lane for lane, of in self._board.lanes.items() if member.offer.profile in of]
        wants_offer = member is not None and member.offer is None
        briefing = say.Briefing(self._ledger.seen, room, lanes, list(unwanted), wants_offer)
        self._link.publish(names.briefing(name), say.encode(briefing))

    def brief_all(self) -> None:
        for name in self.by_name:
            self.brief(name)

    async def _listen(self) -> None:
        async for message in self._link.subscribe(names.hello("*")):
            name = message.subject.rpartition(".")[2]
            if (hello := say.decode(message.data, say.Hello)) is not None:
                if member := self.by_name.get(name):
                    self._hear(member, hello)
                self.brief(name, self._unwanted(hello))

    def _hear(self, member: Member, hello: say.Hello) -> None:
        member.heard_until = trio.current_time() + self._lease_seconds
        member.draining = hello.draining
        member.runs = frozenset(run_id for run_id, _ in hello.runs.values())
        if (offer := hello.offer) is not None:
            earlier, member.offer = member.offer, offer
            if earlier is None or earlier.profile != offer.profile:
                self.menu = menu_of(self.offers)
        if member.fault:
            self._check_soon(member)

    def _unwanted(self, hello: say.Hello) -> list[str]:
        def is_wanted(job_id: str, run_id: str) -> bool:
            job = self._board.jobs.get(job_id)
            return job is not None and run_id in job.runs and job.wants(job.runs[run_id])

        return [
            run_id
            for job_id, (run_id, number) in hello.runs.items()
            if 0 < number <= self._ledger.seen and not is_wanted(job_id, run_id)
        ]

    async def _keep_checking(self) -> None:
        while True:
            await trio.sleep(_CHECK_SECONDS)
            for member in self.by_name.values():
                self._check_soon(member)

    def _check_soon(self, member: Member) -> None:
        if not member.is_being_checked:
            member.is_being_checked = True
            self._nursery.start_soon(self._check, member)

    async def _check(self, member: Member) -> None:
        async with self._checks:
            fault = await self._fault_of(member.listing)
        has_changed = not member.is_checked or fault != member.fault
        member.fault, member.is_checked, member.is_being_checked = fault, True, False
        if has_changed:
            log.info("worker %s: %s", member.listing.worker_id[:8], fault or "its endpoint is well")
            self.brief(member.name)

    async def _fault_of(self, listing: Listing) -> str | None:
        url = f"{listing.endpoint.rstrip('/')}/health"
        try:
            with trio.fail_after(_CHECK_SECONDS):
                async with (
                    httpx.AsyncClient(verify=self._trust, timeout=None, trust_env=False) as http,
                    http.stream("GET", url) as response,
                ):
                    body = await anext(response.aiter_bytes(4096), b"")
            health = msgspec.json.decode(body, type=_Health)
        except (httpx.HTTPError, httpx.InvalidURL, trio.TooSlowError):
            return "its endpoint doesn't answer"
        except (msgspec.DecodeError, ValueError, RecursionError):
            return "its endpoint is not sandrun"
        if health.worker_id != listing.worker_id:
            return "its endpoint has another key"
        return None if health.status == "healthy" else f"it is {health.status[:20]}"
