"""Delivers webhooks at least once, also across a restart, signed as Standard Webhooks are."""

import base64
import time
from collections.abc import Callable
from contextlib import suppress

import msgspec
import trio
from msgspec import Struct

from sandrun.accounts.vault import Vault
from sandrun.errors import (
    BadRequestError,
    ForbiddenError,
    RateLimitError,
    SandrunError,
    UnavailableError,
)
from sandrun.jobs.key import WorkerKey
from sandrun.network.fetch import Fetcher, web_address
from sandrun.storage.database import Database
from sandrun.storage.table import Table, new_id

_PAUSES = (1, 5, 30, 300, 3600)
_SECONDS = 15
_AT_ONCE = 16
_OF_AN_OWNER = 500


class Delivery(Struct):
    id: str
    owner: str
    task_id: str | None
    url: str
    body: str
    attempts: int = 0


class Outbox:
    def __init__(
        self,
        nursery: trio.Nursery,
        database: Database,
        fetcher: Fetcher,
        vault: Vault,
        key: WorkerKey,
        on_end: Callable[[str, str | None], None],
    ) -> None:
        """`on_end` gets the id of a delivery's task, if it has one, and any fault."""
        self._nursery = nursery
        self._table = Table(database, "deliveries", Delivery, "Delivery")
        self._fetcher = fetcher
        self._vault = vault
        self._key = key
        self._on_end = on_end
        self._lines = trio.CapacityLimiter(_AT_ONCE)
        for (delivery_id,) in database.query("SELECT id FROM deliveries"):
            nursery.start_soon(self._deliver, delivery_id)

    def address(self, owner: str, url: object, field: str) -> str:
        """Checks it, and returns it sealed, since it often holds a secret."""
        try:
            self._fetcher.check(web_address(url if isinstance(url, str) else ""))
        except SandrunError as error:
            raise BadRequestError(f"{field}: {error.message}", field=field) from None
        count = "SELECT count(*) FROM deliveries WHERE owner = ?"
        if self._table.database.query(count, owner)[0][0] >= _OF_AN_OWNER:
            raise RateLimitError(f"{_OF_AN_OWNER} webhooks are still to be delivered", 60)
        return self._vault.seal("webhook", str(url).encode())

    def send(self, owner: str, address: str, document: object, task_id: str | None = None) -> None:
        """It can be part of a transaction."""
        body = msgspec.json.encode(document).decode()
        delivery = self._table.add(Delivery(new_id(), owner, task_id, address, body))
        self._nursery.start_soon(self._deliver, delivery.id)

    async def _deliver(self, delivery_id: str) -> None:
        with suppress(UnavailableError):  # the next start takes it up
            pause: float | None = 0
            while pause is not None:
                await trio.sleep(pause)
                pause = await self._advance(delivery_id)

    async def _advance(self, delivery_id: str) -> float | None:
        """Returns the pause before the next attempt, if there is to be one."""
        async with self._lines:
            if (delivery := self._table.find("id = ?", delivery_id)) is None:
                return None
            fault, may_pass = await self._post(delivery)
        if may_pass and delivery.attempts < len(_PAUSES):
            self._table.update(delivery_id, {"attempts": delivery.attempts + 1})
            return _PAUSES[delivery.attempts]
        self._table.remove(delivery_id)
        if delivery.task_id:
            self._on_end(delivery.task_id, fault)
        return None

    async def _post(self, delivery: Delivery) -> tuple[str | None, bool]:
        """Returns any fault, and whether that may pass."""
        # The prefix keeps these signatures apart from all others of the worker's key.
        name, now, body = f"msg_{delivery.id}", str(int(time.time())), delivery.body
        signature = base64.b64encode(self._key.sign(f"{name}.{now}.{body}".encode())).decode()
        headers = {
            "Content-Type": "application/json",
            "webhook-id": name,
            "webhook-timestamp": now,
            "webhook-signature": f"v1a,{signature}",
        }
        try:
            url = web_address((self._vault.unseal("webhook", delivery.url) or b"").decode())
            with trio.fail_after(_SECONDS):
                answer = await self._fetcher.fetch(
                    "POST", url, headers, body.encode(), follow=False
                )
        except trio.TooSlowError:
            return f"it didn't answer within {_SECONDS} s", True
        except SandrunError as error:
            return error.message, not isinstance(error, BadRequestError | ForbiddenError)
        if 200 <= answer.status < 300:
            return None, False
        return f"it answered {answer.status}", answer.status != 410
