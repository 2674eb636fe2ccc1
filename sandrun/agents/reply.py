"""Puts a model's reply together from the chunks of its stream."""

import secrets
from collections.abc import Callable

import msgspec
from msgspec import Struct

from sandrun.agents.transcript import Call, Message, Object, tokens_in
from sandrun.config import MB
from sandrun.errors import UnreachableError

_CALLS = 16
_CHARACTERS = 2 * MB


class _Function(Struct):
    name: str | None = None
    arguments: str | None = None


class _CallPiece(Struct):
    index: int | None = None
    function: _Function | None = None


class _Delta(Struct):
    content: str | None = None
    reasoning_content: str | None = None
    reasoning: str | None = None
    tool_calls: list[_CallPiece] | None = None


class _Choice(Struct):
    delta: _Delta | None = None
    finish_reason: str | None = None


class _Usage(Struct):
    prompt_tokens: int = 0
    completion_tokens: int = 0


class _Chunk(Struct):
    choices: list[_Choice] | None = None
    usage: _Usage | None = None


class Reply:
    def __init__(self, on_text: Callable[[str], None], on_thought: Callable[[str], None]) -> None:
        self.finish_reason: str | None = None
        self._on_text = on_text
        self._on_thought = on_thought
        self._text: list[str] = []
        self._calls: dict[int, tuple[list[str], list[str]]] = {}
        self._usage: _Usage | None = None
        self._characters = self._estimate = 0

    def add(self, documents: list[Object]) -> None:
        try:
            chunks = msgspec.convert(documents, list[_Chunk])
        except msgspec.ValidationError as error:
            raise UnreachableError(f"the model's stream is malformed: {error}") from None
        for chunk in chunks:
            self._usage = chunk.usage or self._usage
            for choice in (chunk.choices or [])[:1]:
                self.finish_reason = choice.finish_reason or self.finish_reason
                self._read(choice.delta or _Delta())

    def _read(self, delta: _Delta) -> None:
        if thought := delta.reasoning_content or delta.reasoning:
            self._on_thought(self._counted(thought))
        if delta.content:
            self._text.append(self._counted(delta.content))
            self._on_text(delta.content)
        for piece in delta.tool_calls or ():
            function, index = piece.function or _Function(), piece.index
            if index is None:  # then a name begins the next call
                index = len(self._calls) - (not function.name)
            if index in self._calls or len(self._calls) < _CALLS:
                name, arguments = self._calls.setdefault(index, ([], []))
                name.append(self._counted(function.name or ""))
                arguments.append(self._counted(function.arguments or ""))

    def _counted(self, text: str) -> str:
        self._estimate += tokens_in(text)
        self._characters += len(text) + 1
        if self._characters > _CHARACTERS:
            raise UnreachableError(f"the model's reply is over {_CHARACTERS // MB} MB")
        return text

    def tokens(self, prompt_estimate: int) -> tuple[int, int]:
        """Of input and of output. They are estimated if the stream ended without saying."""
        if self._usage is not None:
            return max(self._usage.prompt_tokens, 0), max(self._usage.completion_tokens, 0)
        return (prompt_estimate, self._estimate) if self._characters else (0, 0)

    def message(self) -> Message:
        """The ids are ours: models repeat theirs. Some templates want just nine characters."""
        calls = [
            Call(secrets.token_hex(5)[:9], "".join(name)[:64] or "unnamed", "".join(arguments))
            for name, arguments in self._calls.values()
        ]
        return Message("assistant", "".join(self._text), calls=calls)
