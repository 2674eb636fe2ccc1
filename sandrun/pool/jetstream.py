"""JetStream's API, patient enough to outlast the election of a new leader.

Streams are read one message at a time, from their leader. A reader then keeps no state on a server,
and so has none to lose with one.
"""

import json
import secrets
from datetime import datetime
from typing import Any, NamedTuple

import msgspec
import trio
from msgspec import Struct

from sandrun.config import MB, Settings
from sandrun.errors import UnavailableError
from sandrun.pool import names
from sandrun.pool.link import Link, NoAnswerError

PATIENCE_SECONDS = 30
NO_MESSAGE, NO_STREAM, NOT_CLUSTERED = 10037, 10059, 10074

_NANOSECONDS = 10**9
_DAY = 86_400  # whatever a crash left behind goes by itself
_ANSWER_SECONDS = 2
_CREATE_TRIES = 10
_FULL = (10002, 10023, 10028, 10077)


class RefusedError(UnavailableError):
    def __init__(self, number: int, description: str) -> None:
        is_full = number in _FULL and ("exceeded" in description or "insufficient" in description)
        super().__init__("the pool's storage is full" if is_full else f"NATS says: {description}")
        self.number = number
        self.is_full = is_full


class Stored(Struct):
    subject: str
    seq: int
    time: datetime
    data: bytes = b""


class _Fault(Struct):
    code: int
    err_code: int = 0
    description: str = ""


class _Answer(Struct):
    error: _Fault | None = None
    message: Stored | None = None
    seq: int = 0


class State(NamedTuple):
    created: str
    last_seq: int
    share: float
    """Of its room, that is taken."""

    subjects: set[str]


class JetStream:
    """Its methods raise UnavailableError."""

    def __init__(self, link: Link) -> None:
        self.link = link

    async def _ask(
        self, subject: str, data: bytes, headers: dict[str, str] | None = None
    ) -> tuple[_Answer, bytes]:
        """It must be safe to repeat."""
        deadline = trio.current_time() + PATIENCE_SECONDS
        while True:
            try:
                raw = await self.link.request(subject, data, _ANSWER_SECONDS, headers)
                if (fault := (answer := msgspec.json.decode(raw, type=_Answer)).error) is None:
                    return answer, raw
                raise RefusedError(fault.err_code, fault.description)
            except NoAnswerError:
                if trio.current_time() > deadline:
                    raise
            except RefusedError as error:
                assert fault is not None
                if fault.code != 503 or error.is_full or trio.current_time() > deadline:
                    raise
            await trio.sleep(0.1)

    async def _call(self, method: str, /, **fields: object) -> tuple[_Answer, bytes]:
        return await self._ask(f"$JS.API.{method}", json.dumps(fields).encode() if fields else b"")

    async def add(self, subject: str, data: bytes, once_as: str | None = None) -> int:
        """Returns its number in its stream."""
        headers = {"Nats-Msg-Id": once_as or secrets.token_hex(8)}
        return (await self._ask(subject, data, headers))[0].seq

    async def next(self, stream: str, subject: str, after: int) -> Stored | None:
        try:
            wish = {"seq": after + 1, "next_by_subj": subject}
            return (await self._call(f"STREAM.MSG.GET.{stream}", **wish))[0].message
        except RefusedError as error:
            if error.number == NO_MESSAGE:
                return None
            raise

    async def purge(self, stream: str, subject: str, before: int = 0) -> None:
        await self._call(f"STREAM.PURGE.{stream}", filter=subject, seq=before)

    async def state(self, stream: str, subjects: str = "") -> State:
        info = json.loads((await self._call(f"STREAM.INFO.{stream}", subjects_filter=subjects))[1])
        state = info["state"]
        return State(
            info["created"],
            state["last_seq"],
            state["bytes"] / info["config"]["max_bytes"],
            set(state.get("subjects", ())),
        )

    async def set_up(self, settings: Settings) -> None:
        """Makes the streams: in memory, and with three copies if there is a cluster."""
        size = settings.pool_memory_mb * MB

        def echoed(subjects: str, **more: object) -> dict[str, Any]:
            echo = {"src": subjects, "dest": names.echo(subjects)} | more
            return {"subjects": [subjects], "republish": echo}

        streams: dict[str, dict[str, Any]] = {
            names.LEDGER: echoed("sandrun.ledger.>") | {"max_bytes": size // 3},
            names.DATA: echoed("sandrun.data.>", headers_only=True) | {"max_bytes": size},
            names.QUEUE: {"subjects": ["sandrun.queue.>"], "retention": "workqueue"},
        }
        for name, own in streams.items():
            config = own | {"name": name, "storage": "memory", "discard": "new"}
            config |= {"max_age": _DAY * _NANOSECONDS, "duplicate_window": 20 * _NANOSECONDS}
            for tries_left in reversed(range(_CREATE_TRIES)):
                try:
                    if not await self._exists(name):
                        await self._create(name, config)
                    break
                except RefusedError:  # another gateway may be making it, with the same memory
                    if not tries_left:
                        raise
                    await trio.sleep(0.5)

    async def _exists(self, name: str) -> bool:
        try:
            await self.state(name)
        except RefusedError as error:
            if error.number != NO_STREAM:
                raise
            return False
        return True

    async def _create(self, name: str, config: dict[str, Any]) -> None:
        try:
            await self._call(f"STREAM.CREATE.{name}", **config, num_replicas=3)
        except RefusedError as error:
            if error.number != NOT_CLUSTERED:
                raise
            await self._call(f"STREAM.CREATE.{name}", **config, num_replicas=1)

    async def open_lane(self, lane: str, lease_seconds: float) -> None:
        config = {
            "durable_name": lane,
            "filter_subject": names.token(lane, "*", "*"),
            "ack_policy": "explicit",
            "ack_wait": int(lease_seconds * _NANOSECONDS),
            "max_ack_pending": -1,
            "max_waiting": 8192,
            "mem_storage": True,
        }
        method = f"CONSUMER.DURABLE.CREATE.{names.QUEUE}.{lane}"
        await self._call(method, stream_name=names.QUEUE, config=config)

    def pull(self, lane: str, seconds: float, reply: str) -> None:
        """Asks for one token. It comes to `reply`; or else a status does, or nothing."""
        wish = json.dumps({"batch": 1, "expires": int(seconds * _NANOSECONDS)}).encode()
        self.link.publish(f"$JS.API.CONSUMER.MSG.NEXT.{names.QUEUE}.{lane}", wish, reply)


class Lease:
    """On a token that was pulled. If a word of it is lost, the token is just handed out again."""

    def __init__(self, link: Link, reply: str) -> None:
        self._link = link
        self.reply = reply

    @property
    def is_first(self) -> bool:
        return self.reply.split(".")[4:5] == ["1"]

    def renew(self) -> None:
        self._link.publish(self.reply, b"+WPI")

    def fulfil(self) -> None:
        self._link.publish(self.reply, b"+ACK")

    def give_back(self, after_seconds: float = 0) -> None:
        delay = json.dumps({"delay": int(after_seconds * _NANOSECONDS)})
        self._link.publish(self.reply, f"-NAK {delay}".encode() if after_seconds else b"-NAK")
