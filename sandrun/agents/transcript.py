"""A conversation's messages, and the part of them that a model is shown."""

from collections.abc import Collection, Sequence
from itertools import chain
from typing import Any, Literal

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from sandrun.agents.roster import MediumKind

Object = dict[str, Any]

_BYTES_OF_A_TOKEN = 3  # errs on the safe side for prose, and is about right for code
_TOKENS_OF_A_MESSAGE, _TOKENS_OF_A_MEDIUM = 8, 1000
_SHORTEST_RESULT = 200


class Call(Struct, frozen=True):
    id: str
    name: str
    arguments: str


class Medium(Struct, frozen=True):
    kind: MediumKind
    format: str
    data: str
    """Base64."""


class Message(Struct, frozen=True, omit_defaults=True):
    """As it is stored. Fields may be added, with defaults."""

    role: Literal["user", "assistant", "tool"]
    content: str = ""
    media: list[Medium] = []
    passive: bool = False
    calls: list[Call] = []
    call_id: str | None = None
    failed: bool = False
    job_id: str | None = None
    files: list[str] = []


def clip(text: str, most: int) -> str:
    """Keeps both ends, since a program's fault is at the last."""
    if len(text) <= most:
        return text
    half = most // 2
    return f"{text[:half]}\n[{len(text) - 2 * half} characters left out]\n{text[-half:]}"


def tokens_in(text: str) -> int:
    """An estimate."""
    return -(-len(text.encode(errors="replace")) // _BYTES_OF_A_TOKEN)


def tokens_of(messages: Sequence[Message]) -> int:
    return sum(
        _TOKENS_OF_A_MESSAGE
        + tokens_in(message.content)
        + sum(_TOKENS_OF_A_MESSAGE + tokens_in(call.arguments) for call in message.calls)
        + _TOKENS_OF_A_MEDIUM * len(message.media)
        for message in messages
    )


def fit(history: Sequence[Message], question: Message, room: int) -> list[Message]:
    """Drops earlier turns, then this turn's earlier steps, and then shortens the last results.

    The question always stays, and so the rest may still be over.
    """
    steps = _steps(history)
    at = next(number for number, step in enumerate(steps) if step[0] is question)
    *earlier, last = steps[at + 1 :] or [[]]
    room -= tokens_of([question])
    while tokens_of(last) > room and any(len(m.content) > 2 * _SHORTEST_RESULT for m in last[1:]):
        longest = max(len(message.content) for message in last[1:])
        last[1:] = [replace(each, content=clip(each.content, longest // 2)) for each in last[1:]]
    room -= tokens_of(last)
    during, room = _last_that_fit(earlier, room)
    before, _ = _last_that_fit(steps[:at], room)
    while before and before[0][0].role != "user":
        del before[0]
    return [*chain(*before), question, *chain(*during), *last]


def _last_that_fit(steps: list[list[Message]], room: int) -> tuple[list[list[Message]], int]:
    """Also returns the room that is left, which is none once a step had to go."""
    for number in reversed(range(len(steps))):
        if (room := room - tokens_of(steps[number])) < 0:
            return steps[number + 1 :], 0
    return steps, room


def _steps(history: Sequence[Message]) -> list[list[Message]]:
    """Puts each call's result right behind it. A turn that was cut off has left some without."""
    results = {message.call_id: message for message in history if message.role == "tool"}
    return [
        [message]
        + [
            results.get(call.id) or Message("tool", "The call was interrupted.", call_id=call.id)
            for call in message.calls
        ]
        for message in history
        if message.role != "tool"
    ]


def for_model(messages: Sequence[Message], takes: Collection[MediumKind]) -> list[Object]:
    """In OpenAI's shape. Many chat templates refuse two messages of the user's in a row."""
    joined: list[Message] = []
    for message in messages:
        if joined and joined[-1].role == message.role == "user":
            last = joined.pop()
            content = f"{last.content}\n\n{message.content}"
            message = Message("user", content, last.media + message.media)
        joined.append(message)
    return [_wire(message, takes) for message in joined]


def _wire(message: Message, takes: Collection[MediumKind]) -> Object:
    notes = [f"[{each.kind} left out]" for each in message.media if each.kind not in takes]
    text = "\n".join([message.content, *notes])
    wire: Object = {"role": message.role, "content": text}
    if parts := [_part(medium) for medium in message.media if medium.kind in takes]:
        wire["content"] = [{"type": "text", "text": text}] * bool(text) + parts
    if message.calls:
        wire["tool_calls"] = [_call(call) for call in message.calls]
    if message.call_id:
        wire["tool_call_id"] = message.call_id
    return wire


def _part(medium: Medium) -> Object:
    if medium.kind == "audio":
        return {
            "type": "input_audio",
            "input_audio": {"data": medium.data, "format": medium.format},
        }
    url = f"data:image/{medium.format};base64,{medium.data}"
    return {"type": "image_url", "image_url": {"url": url}}


def arguments_of(call: Call) -> Object | None:
    """None if they are malformed."""
    try:
        return msgspec.json.decode(call.arguments.strip() or "{}", type=dict)
    except (msgspec.DecodeError, RecursionError):
        return None


def _call(call: Call) -> Object:
    """Servers refuse a history that holds malformed arguments, even their model's own."""
    arguments = call.arguments if arguments_of(call) else "{}"
    return {
        "id": call.id,
        "type": "function",
        "function": {"name": call.name, "arguments": arguments},
    }
