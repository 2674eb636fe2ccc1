"""A host's part in a pool: it pulls jobs while it has room, and keeps their leases alive."""

import logging
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from itertools import count

import trio

from sandrun.config import Settings
from sandrun.environments.catalogue import Catalogue
from sandrun.environments.description import Environments
from sandrun.environments.provider import Provider
from sandrun.errors import UnavailableError
from sandrun.events import News
from sandrun.jobs.door import Door
from sandrun.jobs.key import WorkerKey
from sandrun.jobs.service import Jobs
from sandrun.pool import messages as say
from sandrun.pool import names
from sandrun.pool.errand import Errand
from sandrun.pool.jetstream import JetStream, Lease
from sandrun.pool.link import Link, Message
from sandrun.pool.offer import Offer

log = logging.getLogger(__name__)

_PULL_SECONDS = 2
_HELLOS_IN_A_LEASE = 5
_HELLOS_TO_AN_OFFER = 20
_REPLICAS_REMEMBERED = 10_000
_HANDOVER_SECONDS = 5


class Worker:
    def __init__(
        self,
        nursery: trio.Nursery,
        settings: Settings,
        key: WorkerKey,
        catalogue: Catalogue,
        provider: Provider,
        door: Door,
        jobs: Jobs,
        describe: Callable[[], Awaitable[Environments]],
    ) -> None:
        self._nursery = nursery
        self._link = Link(settings.nats, key)
        self._jetstream = JetStream(self._link)
        self._catalogue = catalogue
        self._provider = provider
        self._door = door
        self._jobs = jobs
        self._describe = describe
        self._room = 0
        self._lanes: set[str] = set()
        self._errands: dict[str, Errand] = {}
        self._replicas: OrderedDict[str, int] = OrderedDict()
        """The slots that it has run, of jobs that have several."""

        self._owes_offer = trio.Event()
        self._news = News()
        jobs.observers.append(lambda _: self._news.tell())
        nursery.start_soon(self._listen)
        nursery.start_soon(self._keep_greeting, settings.pool_lease_seconds / _HELLOS_IN_A_LEASE)
        nursery.start_soon(self._keep_leases, settings.pool_lease_seconds / _HELLOS_IN_A_LEASE)

    async def _keep_leases(self, seconds: float) -> None:
        while True:
            await trio.sleep(seconds)
            for errand in self._errands.values():
                errand.lease.renew()

    async def _keep_greeting(self, seconds: float) -> None:
        for number in count():
            offer = None
            if self._owes_offer.is_set() or not number % _HELLOS_TO_AN_OFFER:
                languages, allowances = self._catalogue.languages, self._door.allowances
                offer = Offer(
                    languages, await self._describe(), allowances[False], allowances[True]
                )
                self._owes_offer = trio.Event()
            self._greet(offer)
            await trio.sleep(0.1)
            with trio.move_on_after(seconds - 0.1):
                await self._owes_offer.wait()

    def _greet(self, offer: Offer | None = None) -> None:
        runs = {job_id: (each.id, each.started_at) for job_id, each in self._errands.items()}
        hello = say.Hello(runs, self._jobs.draining, offer)
        self._link.publish(names.hello(self._link.name), say.encode(hello))

    async def _listen(self) -> None:
        async for message in self._link.subscribe(names.briefing(self._link.name)):
            if (briefing := say.decode(message.data, say.Briefing)) is None:
                continue
            self._room = self._room if briefing.room is None else briefing.room
            for lane in set(briefing.lanes) - self._lanes:
                self._lanes.add(lane)
                self._nursery.start_soon(self._pull, lane)
            for errand in self._errands.values():
                errand.hear(briefing)
            if briefing.wants_offer:
                self._owes_offer.set()
            self._news.tell()

    def _has_room(self) -> bool:
        try:
            self._door.check_health()
        except UnavailableError:
            return False
        jobs = self._jobs
        return len(self._errands) < self._room and jobs.running + jobs.queue.waiting < jobs.places

    async def _pull(self, lane: str) -> None:
        tokens = self._link.subscribe(reply := self._link.own_subject(lane))
        while True:
            if tokens.statistics().current_buffer_used:  # the answer to a wish that was given up
                self._take(await tokens.receive())
            elif not self._has_room():
                with trio.move_on_after(1):
                    await self._news.wait()
            else:
                self._jetstream.pull(lane, _PULL_SECONDS, reply)
                with trio.move_on_after(_PULL_SECONDS + 0.5):
                    self._take(message := await tokens.receive())
                    if message.status not in (None, "408"):  # the lane has no leader just now
                        await trio.sleep(0.2)

    def _take(self, message: Message) -> None:
        if message.status or (token := say.decode(message.data, say.Token)) is None:
            return
        lease, earlier = Lease(self._link, message.reply), self._errands.get(token.job_id)
        if earlier is not None and earlier.token.slot == token.slot:
            earlier.lease.reply = lease.reply
        elif earlier is not None or self._replicas.get(token.job_id, token.slot) != token.slot:
            lease.give_back(after_seconds=0.2)  # it is for another worker
        elif not self._has_room():
            lease.give_back()
        else:
            errand = Errand(self._jetstream, self._jobs, self._provider, token, lease)
            self._errands[token.job_id] = errand
            self._nursery.start_soon(self._see_through, errand)

    async def _see_through(self, errand: Errand) -> None:
        token = errand.token
        try:
            if await errand.run() and token.slots > 1:
                self._replicas[token.job_id] = token.slot
                if len(self._replicas) > _REPLICAS_REMEMBERED:
                    self._replicas.popitem(last=False)
        except Exception:  # its lease runs out
            log.exception("a job of the pool failed")
        del self._errands[token.job_id]
        errand.over.set()
        self._news.tell()

    async def drain(self, seconds: float) -> None:
        """Beside the draining of the jobs. Those that it interrupts go to other workers."""
        await trio.lowlevel.checkpoint()
        self._greet()
        with trio.move_on_after(seconds + _HANDOVER_SECONDS):
            for errand in list(self._errands.values()):
                await errand.over.wait()
        await self._link.flush()
