"""A module's line to the service: one JSON document to a line, and an answer to each."""

from __future__ import annotations

import asyncio
import json
import os
import socket
import threading
from collections import deque
from contextlib import suppress
from typing import Any

MESSAGE_BYTES = 1 << 20


class Line:
    """A thread listens, so that a stop is noticed by a module that never awaits, too."""

    def __init__(self, fd: int) -> None:
        os.set_inheritable(fd, False)
        os.set_blocking(fd, True)
        self.is_cancelled = False
        self._socket = socket.socket(fileno=fd)
        self._lines = self._socket.makefile("rb")
        self._waiting: deque[asyncio.Future[str | None]] = deque()
        self._turn = threading.Lock()
        self.greeting: dict[str, Any] = json.loads(self._lines.readline())
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        for message in map(json.loads, self._lines):
            if message.get("stop"):
                self.is_cancelled = True
                continue
            answer = self._waiting.popleft()
            with suppress(RuntimeError):  # its loop has closed
                answer.get_loop().call_soon_threadsafe(_settle, answer, message.get("refused"))

    async def tell(self, kind: str, **fields: object) -> None:
        """Returns when the service has stored it. Raises ValueError if it refuses."""
        text = json.dumps(
            {"type": kind, **fields}, allow_nan=False, ensure_ascii=False, default=_plain
        )
        data = text.encode(errors="replace") + b"\n"
        if len(data) > MESSAGE_BYTES:
            raise ValueError(f"a {kind} may have {MESSAGE_BYTES:,} bytes; write a file instead")
        answer = asyncio.get_running_loop().create_future()
        with self._turn:
            self._waiting.append(answer)
            self._socket.sendall(data)
        if refusal := await answer:
            raise ValueError(refusal)


def _settle(answer: asyncio.Future[str | None], refusal: str | None) -> None:
    if not answer.done():
        answer.set_result(refusal)


def _plain(value: Any) -> str:
    if hasattr(value, "isoformat"):
        return str(value.isoformat())
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    raise TypeError(f"a {type(value).__name__} can't be written as JSON")
