"""One request to a backend, and its answer, from which the tokens are counted."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import msgspec
import trio

from sandrun.errors import BadRequestError, SandrunError, UnreachableError
from sandrun.models import link
from sandrun.models.backend import Backend, Slot
from sandrun.models.requests import Asked, Chat, Completion, Generation, Object, for_backend
from sandrun.models.usage import Count

Emit = Callable[[list[Object]], None]
T = TypeVar("T")

# Waking for every token would take a core away from llama.cpp each time, and stall its threads.
_PACE_SECONDS = 0.04
_OVERFLOWS = (
    "exceeds the available context",
    "too large to process",
    "larger than the max context",
)
# llama.cpp answers these faults of a request with 500.
_MISTAKES = ("parse tools", "parse messages", "Jinja Exception", "JSON schema", "json.exception")


def _object(text: bytes) -> Object:
    try:
        return msgspec.json.decode(text, type=dict)
    except (msgspec.DecodeError, RecursionError, UnicodeDecodeError):
        raise link.lost("gave an answer that is not JSON") from None


def _number(document: Any, *path: str | int) -> int:
    try:
        for step in path:
            document = document[step]
        return min(max(int(document), 0), 1 << 32)
    except (LookupError, TypeError, ValueError):
        return 0


def _refusal(document: Object, status: int) -> SandrunError:
    error = document.get("error")
    message = str(error.get("message") if isinstance(error, dict) else error)[:2000]
    if any(sign in message for sign in _OVERFLOWS):
        cause = message.partition(". increase")[0].partition(", try")[0]
        return BadRequestError(
            f"the input doesn't fit the model's context: {cause}", code="context_length_exceeded"
        )
    if status == 400 or _number(error, "code") == 400 or any(s in message for s in _MISTAKES):
        return BadRequestError(message)
    return UnreachableError(f"llama.cpp failed: {message}", code="backend_error")


class Exchange:
    def __init__(self, backend: Backend, slot: Slot, owner: str, model_name: str) -> None:
        self.count = Count()
        self._backend = backend
        self._slot = slot
        self._owner = owner
        self._model_name = model_name

    async def run(self, asked: Asked, emit: Emit) -> None:
        """Emits the whole answer, or else the chunks of a stream as they come."""
        own: dict[str, object] = {}
        if isinstance(asked, Generation):
            own = {"id_slot": self._slot.number, "cache_prompt": self._slot.owner == self._owner}
            if asked.stream:  # each chunk then has the counts, in case there is no last one
                own |= {"timings_per_token": True, "stream_options": {"include_usage": True}}
        self._slot.owner = None
        async with self._backend.connect() as line:
            try:
                await line.send(asked.path, for_backend(asked, **own))
                if line.status != 200:
                    raise _refusal(_object(await line.whole()), line.status)
                if isinstance(asked, Generation) and asked.stream:
                    await self._relay(line, asked, emit)
                else:
                    emit([self._read(await line.whole())])
            except trio.Cancelled:
                await self._count_what_was_done(asked)  # before hanging up, which frees the slot
                raise
        self._slot.owner = self._owner

    def _read(self, text: bytes) -> Object:
        document = _object(text)
        if document.get("error"):  # which can come with a status of 200
            raise _refusal(document, 500)
        if usage := document.get("usage"):
            self.count = Count(_number(usage, "prompt_tokens"), _number(usage, "completion_tokens"))
        elif timings := document.pop("timings", None):
            prompt = _number(timings, "cache_n") + _number(timings, "prompt_n")
            self.count = Count(prompt, _number(timings, "predicted_n"))
        return document | {"model": self._model_name}

    async def _relay(self, line: link.Line, asked: Generation, emit: Emit) -> None:
        wants_usage = asked.stream_options is not None and asked.stream_options.include_usage
        rest = b""
        while piece := await line.some():
            *lines, rest = (rest + piece).split(b"\n")
            chunks: list[Object] = []
            try:
                for text in (each[6:] for each in lines if each.startswith(b"data: ")):
                    if text == b"[DONE]":
                        return
                    chunk = self._read(text)
                    if wants_usage or chunk.get("choices"):
                        chunks.append(chunk)
            finally:
                if chunks:
                    emit(chunks)
            if self.count.output_tokens > 1:
                await trio.sleep(_PACE_SECONDS)
        raise link.lost()

    async def _count_what_was_done(self, asked: Asked) -> None:
        with trio.move_on_after(5, shield=True), suppress(UnreachableError, msgspec.DecodeError):
            for slot in await self._ask("/slots", None, list[Object]):
                if slot.get("id") == self._slot.number and slot.get("is_processing"):
                    told = self.count.input_tokens
                    read = _number(slot, "n_prompt_tokens_cache") + _number(
                        slot, "n_prompt_tokens_processed"
                    )
                    made = max(
                        self.count.output_tokens, _number(slot, "next_token", 0, "n_decoded")
                    )
                    self.count = Count(told or read, made)
                    # The slots of some builds, such as 9222, say nothing of the prompt.
                    if not told and isinstance(asked, Chat | Completion):
                        self.count = Count(max(read, await self._prompt_length(asked)), made)
                    return

    async def _prompt_length(self, asked: Chat | Completion) -> int:
        if isinstance(asked, Chat):
            prompt = (await self._ask("/apply-template", for_backend(asked), Object)).get("prompt")
        else:
            prompt = asked.prompt
        body = msgspec.json.encode({"content": prompt, "add_special": True})
        tokens = (await self._ask("/tokenize", body, Object)).get("tokens")
        return len(tokens) if isinstance(tokens, list) else 0

    async def _ask(self, path: str, body: bytes | None, answer: type[T]) -> T:
        async with self._backend.connect() as line:
            await line.send(path, body)
            return msgspec.json.decode(await line.whole(), type=answer)
