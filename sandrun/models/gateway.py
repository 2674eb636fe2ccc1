"""Takes a request from its caller to a model, in its turn."""

from collections import Counter
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

import trio

from sandrun.accounts.principal import Principal
from sandrun.environments.gpu_pool import GpuPool
from sandrun.errors import BadRequestError, RateLimitError, UnavailableError
from sandrun.models.catalogue import ModelCatalogue
from sandrun.models.exchange import Emit, Exchange
from sandrun.models.fairness import Fairness
from sandrun.models.requests import Asked, Embedding, Object
from sandrun.models.resident import Resident
from sandrun.models.routing import Router
from sandrun.models.supervisor import Supervisor
from sandrun.models.usage import Count, Usage

_OF_AN_OWNER, _OF_ALL = 64, 512


class Gateway:
    """Cancelling a call cancels its generation, whether that waits or runs."""

    def __init__(
        self,
        catalogue: ModelCatalogue,
        router: Router,
        supervisor: Supervisor,
        gpus: GpuPool,
        fairness: Fairness,
        usage: Usage,
    ) -> None:
        self.draining = False
        self._catalogue = catalogue
        self._router = router
        self._supervisor = supervisor
        self._gpus = gpus
        self._fairness = fairness
        self._usage = usage
        self._open: Counter[str] = Counter()

    @contextmanager
    def admit(self, principal: Principal) -> Iterator[None]:
        """Around a request from before its body is read, which bounds the memory of all of them."""
        if self._open[principal.owner] >= _OF_AN_OWNER:
            raise RateLimitError(f"Too many open requests to models ({_OF_AN_OWNER})", 2)
        if self._open.total() >= _OF_ALL:
            raise UnavailableError("the models' queues are full")
        self._open[principal.owner] += 1
        try:
            yield
        finally:
            self._open -= Counter([principal.owner])

    async def complete(self, principal: Principal, asked: Asked) -> Object:
        """For a request that doesn't stream."""
        answer: list[Object] = []
        await self.serve(principal, asked, answer.extend)
        return answer[0]

    async def serve(self, principal: Principal, asked: Asked, emit: Emit) -> None:
        self._check_open(principal)
        model = self._router.resolve(principal, asked.model, isinstance(asked, Embedding))
        if model.files and model.embedding != isinstance(asked, Embedding):
            able = "makes only embeddings" if model.embedding else "isn't registered for embeddings"
            raise BadRequestError(f"{model.name} {able}", field="model")
        async with self._supervisor.use(model.id) as resident, self._turn(resident, principal):
            backend = await self._supervisor.wait_until_ready(resident)
            self._check_open(principal)  # a reservation may have begun meanwhile
            with backend.slot(principal.owner) as slot:
                exchange = Exchange(backend, slot, principal.owner, model.name)
                try:
                    await exchange.run(asked, emit)
                finally:
                    if exchange.count != Count():
                        category = self._catalogue.category_name(model.category_id)
                        self._usage.record(principal, model, category, exchange.count)
                        self._fairness.forget(principal.owner)

    def _check_open(self, principal: Principal) -> None:
        if self.draining:
            raise UnavailableError("the service is shutting down")
        if refusal := self._gpus.refusal(principal.owner):
            raise refusal

    @asynccontextmanager
    async def _turn(self, resident: Resident, principal: Principal) -> AsyncIterator[None]:
        seconds = self._fairness.weights.queue_timeout_secs
        ticket = resident.queue.join(principal.owner, 0)
        try:
            with trio.move_on_after(seconds):
                await ticket.granted.wait()
            resident.waits.append(trio.current_time() - ticket.joined_at)
            if not ticket.granted.is_set():
                message = f"{resident.model.name} was busy for queue_timeout_secs, {seconds} s"
                raise UnavailableError(message, code="queue_timeout")
            yield
        finally:
            resident.queue.leave(ticket)
