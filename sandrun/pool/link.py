"""The one bridge between Trio and nats-py, whose asyncio loop has a thread of its own."""

import asyncio
import base64
import logging
import random
import re
import secrets
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import count
from typing import TYPE_CHECKING, NamedTuple

import trio

from sandrun.errors import UnavailableError
from sandrun.jobs.key import WorkerKey
from sandrun.pool import names

if TYPE_CHECKING:
    from nats.aio.client import Client
    from nats.aio.msg import Msg

log = logging.getLogger(__name__)

_BACKLOG = 4096
_PAUSE_SECONDS = 0.2


class Message(NamedTuple):
    subject: str
    reply: str
    data: bytes
    headers: dict[str, str]

    @property
    def status(self) -> str | None:
        """Of one that the server sends in place of an answer."""
        return self.headers.get("Status")


class NoAnswerError(UnavailableError):
    def __init__(self) -> None:
        super().__init__("the pool's NATS servers don't answer")


class Link:
    """It connects again by itself. Whatever is sent or due meanwhile is lost."""

    def __init__(self, urls: Sequence[str], key: WorkerKey) -> None:
        logging.getLogger("asyncio").setLevel(logging.ERROR)  # it warns of each end of TLS
        self.name = names.name_of(key.worker_id)
        self.fault: str | None = "it has not connected yet"
        self._urls = random.sample(urls, len(urls))
        self._key = key
        self._inbox = f"{names.inbox(self.name)}.{secrets.token_hex(8)}"
        self._numbers = count()
        self._receivers: dict[str, Callable[[Message], None]] = {}
        self._awaited: dict[str, trio.MemorySendChannel[Message]] = {}
        self._token = trio.lowlevel.current_trio_token()
        self._loop = asyncio.new_event_loop()
        self._outgoing: asyncio.Queue[Message | str] = asyncio.Queue()
        self._listen(f"{self._inbox}.*", self._answered)
        work = self._loop.run_until_complete
        threading.Thread(target=work, args=[self._stay_connected()], daemon=True).start()

    # On Trio's side.

    def subscribe(self, subject: str) -> trio.MemoryReceiveChannel[Message]:
        """For good. A reader that falls far behind misses messages."""
        inlet, outlet = trio.open_memory_channel[Message](_BACKLOG)
        self._listen(subject, lambda message: _offer(inlet, message))
        return outlet

    def own_subject(self, purpose: str) -> str:
        return f"{self._inbox}.own.{purpose}"

    def _listen(self, subject: str, receive: Callable[[Message], None]) -> None:
        self._receivers[subject] = receive
        self._loop.call_soon_threadsafe(self._outgoing.put_nowait, subject)

    def publish(
        self, subject: str, data: bytes, reply: str = "", headers: dict[str, str] | None = None
    ) -> None:
        if self.fault is None:
            message = Message(subject, reply, data, headers or {})
            self._loop.call_soon_threadsafe(self._outgoing.put_nowait, message)

    async def request(
        self, subject: str, data: bytes, seconds: float, headers: dict[str, str] | None = None
    ) -> bytes:
        """Raises NoAnswerError."""
        reply = f"{self._inbox}.{next(self._numbers)}"
        self._awaited[reply], answers = trio.open_memory_channel[Message](1)
        try:
            with trio.move_on_after(seconds if self.fault is None else 0):
                self.publish(subject, data, reply, headers)
                if (answer := await answers.receive()).status is None:
                    return answer.data
        finally:
            del self._awaited[reply]
        raise NoAnswerError

    async def flush(self) -> None:
        """Returns when the server has all that was published, or can't be reached."""
        with suppress(NoAnswerError):  # any answer comes after that
            await self.request(f"$JS.API.STREAM.MSG.GET.{names.DATA}", b"", 1)

    def _answered(self, message: Message) -> None:
        if inlet := self._awaited.get(message.subject):
            _offer(inlet, message)

    def _set_fault(self, fault: str | None) -> None:
        if fault != self.fault:
            log.info("%s", f"no connection to NATS: {fault}" if fault else "connected to NATS")
        self.fault = fault

    # On asyncio's side.

    def _to_trio(self, function: Callable[..., None], argument: object) -> None:
        with suppress(trio.RunFinishedError):
            self._token.run_sync_soon(function, argument)

    async def _stay_connected(self) -> None:
        for turn in count():
            try:
                await self._serve(self._urls[turn % len(self._urls)])
            except Exception as error:
                fault = str(error).removeprefix("nats: ") or type(error).__name__
                if "authorization" in fault.lower():
                    fault = "it doesn't know this key; give it what `sandrun pool config` prints"
                self._to_trio(self._set_fault, fault)
            await asyncio.sleep(_PAUSE_SECONDS)

    def _sign(self, nonce: str) -> bytes:
        """The same key signs receipts, so a server must not be able to choose what is signed."""
        if not re.fullmatch(r"[\w=-]{8,64}", nonce, re.ASCII):
            raise ValueError("the server's challenge is not a nonce")
        return base64.b64encode(self._key.sign(nonce.encode()))

    async def _serve(self, url: str) -> None:
        from nats.aio.client import Client  # of an extra

        async def ignore(_: Exception) -> None:
            """Whatever matters closes the connection."""

        async def on_close() -> None:
            self._outgoing.put_nowait("")

        client = Client()
        # Its own way to use an nkey takes the seed, and signs whatever it is sent.
        client._public_nkey, client._auth_configured = self.name, True
        try:
            await client.connect(
                url,
                signature_cb=self._sign,
                allow_reconnect=False,
                max_reconnect_attempts=1,  # which also bounds the first connection's attempts
                reconnect_time_wait=0,
                error_cb=ignore,
                closed_cb=on_close,
                ping_interval=3,
            )
            known = (server.geturl() for server in client.discovered_servers)
            self._urls += [each for each in known if each not in self._urls]
            await self._relay(client)
        finally:
            with suppress(Exception):
                await asyncio.wait_for(client.close(), 1)

    async def _relay(self, client: "Client") -> None:
        subscribed: set[str] = set()

        async def subscribe(subject: str) -> None:
            async def receive(got: "Msg") -> None:
                message = Message(got.subject, got.reply, got.data, got.headers or {})
                self._to_trio(self._receivers[subject], message)

            if subject not in subscribed:
                subscribed.add(subject)
                await client.subscribe(subject, cb=receive)

        for subject in list(self._receivers):
            await subscribe(subject)
        self._to_trio(self._set_fault, None)
        while not client.is_closed:
            if isinstance(item := await self._outgoing.get(), Message):
                await client.publish(item.subject, item.data, item.reply, item.headers or None)
            elif item:
                await subscribe(item)
        raise ConnectionError("the connection was lost")


def _offer(inlet: trio.MemorySendChannel[Message], message: Message) -> None:
    with suppress(trio.WouldBlock):
        inlet.send_nowait(message)
