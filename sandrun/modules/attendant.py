"""Talks to a module while it runs. All that the module says is untrusted, and bounded."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Annotated, Any

import msgspec
import trio
from msgspec import Meta, Struct

from sandrun.config import MB
from sandrun.documents import check_depth
from sandrun.errors import SandrunError
from sandrun.jobs.job import Job
from sandrun.jobs.record import Record
from sandrun.modules.diary import Diary
from sandrun.sandbox.plan import Termination
from sandrun.sdk._line import MESSAGE_BYTES

KIND = "module"
RESULTS_FILE = "sandrun-results.jsonl"
RESULTS, RESULTS_MB = 100_000, 100
# The service's time isn't on the module's bill, so it is rationed.
_SECONDS_FOR_A_MESSAGE, _SECONDS_FOR_A_MB = 0.001, 0.1


class _Log(Struct, tag="log"):
    level: Annotated[str, Meta(max_length=20)]
    message: Annotated[str, Meta(max_length=8000)]


class _Result(Struct, tag="result"):
    data: dict[str, Any]


class _Checkpoint(Struct, tag="checkpoint"):
    data: dict[str, Any]


class _Failure(Struct, tag="failure"):
    message: Annotated[str, Meta(max_length=2000)]


_Message = _Log | _Result | _Checkpoint | _Failure


class _Talk:
    def __init__(self, job: Job, channel: trio.SocketStream, result_bytes: int) -> None:
        self.job = job
        self.channel = channel
        self.result_bytes = result_bytes
        self.asked_to_stop = trio.Event()
        self._turn = trio.Lock()

    async def say(self, **fields: object) -> None:
        async with self._turn:
            with suppress(trio.BrokenResourceError):
                await self.channel.send_all(msgspec.json.encode(fields) + b"\n")


class Attendant:
    """The companion of every module's job."""

    def __init__(self, diary: Diary, grace_seconds: float, now: Callable[[], float]) -> None:
        self._diary = diary
        self._grace_seconds = grace_seconds
        self._now = now
        self._talks: dict[str, _Talk] = {}

    def may_resume(self, record: Record) -> bool:
        return not self._diary.runs.get(record.id).stopping

    def outputs(self, record: Record) -> Mapping[str, Iterable[bytes]]:
        return {
            RESULTS_FILE: (bytes(data) + b"\n" for _, _, data in self._diary.results(record.id))
        }

    def stop(self, job: Job, reason: Termination = "cancelled") -> None:
        """A module that runs has a little time to end by itself."""
        with suppress(SandrunError):
            self._diary.runs.update(job.record.id, {"stopping": True})
        if talk := self._talks.get(job.record.id):
            job.stopped_for = job.stopped_for or reason
            talk.asked_to_stop.set()
        else:
            job.stop(reason)

    async def attend(self, job: Job, channel: trio.SocketStream) -> None:
        job_id, diary = job.record.id, self._diary
        run = diary.runs.get(job_id)
        began_at = run.began_at or self._now()
        with suppress(SandrunError):
            diary.runs.update(job_id, {"began_at": began_at})
            if job.record.resumes:
                diary.log(job_id, "INFO", "Resumed after a restart of the service")
        talk = self._talks[job_id] = _Talk(job, channel, diary.result_bytes(job_id))
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._listen, talk, run.checkpoint)
                with trio.move_on_after(max(began_at + run.seconds - self._now(), 0)):
                    await talk.asked_to_stop.wait()
                self.stop(job, "timeout")
                with trio.move_on_after(self._grace_seconds):
                    await talk.say(stop=True)
                    await trio.sleep_forever()
                job.stop("cancelled")
        finally:
            del self._talks[job_id]

    async def _listen(self, talk: _Talk, checkpoint: dict[str, Any]) -> None:
        await talk.say(job_id=talk.job.record.id, checkpoint=checkpoint)
        rest = b""
        with suppress(trio.BrokenResourceError):
            async for data in talk.channel:
                *lines, rest = (rest + data).split(b"\n")
                if max(map(len, [*lines, rest])) > MESSAGE_BYTES:
                    self._give_up(talk)
                    return
                for line in lines:
                    await talk.say(refused=self._take(talk, line))
                    await trio.sleep(_SECONDS_FOR_A_MESSAGE + _SECONDS_FOR_A_MB * len(line) / MB)

    def _give_up(self, talk: _Talk) -> None:
        with suppress(SandrunError):
            failure = f"The module sent a message of over {MESSAGE_BYTES:,} bytes."
            self._diary.runs.update(talk.job.record.id, {"failure": failure})
        if talk.job.sandbox is not None:
            talk.job.sandbox.stop("signaled")

    def _take(self, talk: _Talk, line: bytes) -> str | None:
        """Returns why it is refused, if it is."""
        job_id, diary = talk.job.record.id, self._diary
        try:
            message = msgspec.json.decode(line, type=_Message)
            check_depth(getattr(message, "data", {}), "it")
            match message:
                case _Log(level, text):
                    diary.log(job_id, level, text)
                case _Checkpoint(data):
                    diary.runs.update(job_id, {"checkpoint": data})
                case _Failure(text):
                    diary.runs.update(job_id, {"failure": text})
                case _Result(data):
                    size = talk.result_bytes + len(stored := msgspec.json.encode(data))
                    if diary.count("results", job_id) >= RESULTS or size > RESULTS_MB * MB:
                        return f"a job keeps {RESULTS:,} results and {RESULTS_MB} MB of them"
                    diary.add_result(job_id, stored)
                    talk.result_bytes = size
        except (msgspec.DecodeError, RecursionError, UnicodeError, SandrunError) as error:
            return str(error)[:200]
        talk.job.notify()
        return None
