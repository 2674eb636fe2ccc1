"""The class that a module extends."""

from __future__ import annotations

import asyncio
import base64
import hmac
import json
import time
import urllib.request
from collections.abc import AsyncIterator
from typing import Any

from ._line import Line

_LOG_CHARACTERS = 8000


class Module:
    def __init__(self, context: Line) -> None:
        self.__line = context
        self.__checkpoint: dict[str, Any] = dict(context.greeting["checkpoint"])

    def run(
        self, inputs: dict[str, Any], settings: dict[str, Any]
    ) -> AsyncIterator[dict[str, Any]]:
        """Override it with an async generator. Each dict that it yields is stored as a result."""
        raise TypeError(f"{type(self).__name__} has no `async def run(self, inputs, settings)`")

    @property
    def job_id(self) -> str:
        return str(self.__line.greeting["job_id"])

    @property
    def is_cancelled(self) -> bool:
        """Whether the job was told to stop, and will be killed unless it ends soon."""
        return self.__line.is_cancelled

    async def log(self, message: object, level: str = "INFO") -> None:
        text = str(message)[:_LOG_CHARACTERS]
        await self.__line.tell("log", level=str(level).upper()[:20], message=text)

    async def save_checkpoint(self, **data: Any) -> None:
        """Adds to what `get_checkpoint` gives, also after the service has been restarted."""
        self.__checkpoint.update(data)
        await self.__line.tell("checkpoint", data=self.__checkpoint)

    def get_checkpoint(self, key: str, default: Any = None) -> Any:
        return self.__checkpoint.get(key, default)

    async def send_signed_callback(
        self,
        url: str,
        payload: dict[str, Any],
        secret: str | None,
        *,
        issuer: str = "sweatpants",
        user_id: int | None = None,
    ) -> bool:
        """POSTs the payload once, with a signed token if there is a secret. A failure is logged."""
        headers = {"Content-Type": "application/json", "User-Agent": "sandrun-module"}
        if secret:
            claims = {"iss": issuer, "sub": int(user_id or 0), "scope": "callback:write"}
            claims |= {"exp": int(time.time()) + 300, "jti": self.job_id}
            head = _base64url(json.dumps(claims).encode())
            proof = _base64url(hmac.digest(secret.encode(), head.encode(), "sha256"))
            headers["Authorization"] = f"Bearer {head}.{proof}"
        try:
            request = urllib.request.Request(
                url, json.dumps({"job_id": self.job_id, **payload}).encode(), headers
            )
            await asyncio.to_thread(lambda: urllib.request.urlopen(request, timeout=30).close())
        except Exception as error:
            await self.log(f"The callback failed: {error}", "WARNING")
            return False
        return True


def _base64url(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")
