"""Streams a reply from one of the operator's providers. Its address is trusted; its words not."""

import functools
import re
import ssl
from collections.abc import AsyncIterator

import httpx
import msgspec

from sandrun.agents.reply import Reply
from sandrun.agents.roster import Provider
from sandrun.agents.transcript import Object
from sandrun.config import MB
from sandrun.errors import BadRequestError, RateLimitError, SandrunError, UnreachableError

_TIMEOUT = httpx.Timeout(300, connect=15)
_LINE_BYTES = 4 * MB
_OVERFLOW = re.compile(r"context.(length|window|size)|prompt is too long", re.IGNORECASE)


class ProviderLink:
    def __init__(self, name: str, provider: Provider) -> None:
        self._name = name
        self._provider = provider

    @functools.cached_property
    def _trust(self) -> ssl.SSLContext:
        return ssl.create_default_context()

    async def ask(self, request: Object, reply: Reply) -> None:
        provider = self._provider
        url = f"{provider.url.rstrip('/')}/chat/completions"
        headers = {"Authorization": f"Bearer {provider.key}"} if provider.key else {}
        request = request | {"model": provider.model or self._name}
        try:
            async with (
                httpx.AsyncClient(verify=self._trust, timeout=_TIMEOUT) as http,
                http.stream("POST", url, json=request, headers=headers) as response,
            ):
                if not response.is_success:
                    said = await anext(response.aiter_bytes(4096), b"")
                    raise self._refusal(response, said.decode(errors="replace"))
                await self._relay(response, reply)
        except httpx.HTTPError as error:
            cause = type(error).__name__  # its text may hold the operator's address
            raise UnreachableError(f"{self._name} can't be reached: {cause}") from None

    async def _relay(self, response: httpx.Response, reply: Reply) -> None:
        async for line in self._lines(response):
            field, _, data = line.partition(b":")
            if field != b"data" or not (data := data.strip()):
                continue
            if data == b"[DONE]":
                return
            try:
                chunk = msgspec.json.decode(data, type=dict)
            except (msgspec.DecodeError, RecursionError, UnicodeDecodeError):
                raise UnreachableError(f"{self._name} sent something that is not JSON") from None
            if chunk.get("error"):
                raise self._refusal(response, data.decode())
            reply.add([chunk])
        if reply.finish_reason is None:
            raise UnreachableError(f"the reply of {self._name} broke off")

    async def _lines(self, response: httpx.Response) -> AsyncIterator[bytes]:
        rest = b""
        async for piece in response.aiter_bytes():
            *lines, rest = (rest + piece).split(b"\n")
            if len(rest) > _LINE_BYTES:
                raise UnreachableError(f"{self._name} sent a line without an end")
            for line in lines:
                yield line
        yield rest

    def _refusal(self, response: httpx.Response, said: str) -> SandrunError:
        status, after = response.status_code, response.headers.get("Retry-After", "")
        if status == 429:
            seconds = max(int(after[:6]), 1) if after.isdecimal() else 2
            return RateLimitError(f"{self._name} is rate-limited", seconds)
        if status in (401, 403):  # what it says may quote the key
            return UnreachableError(f"{self._name} refuses the operator's key")
        said = (said.replace(self._provider.key, "…") if self._provider.key else said)[:500]
        if _OVERFLOW.search(said):
            message = f"the input doesn't fit the context of {self._name}"
            return BadRequestError(message, code="context_length_exceeded")
        return UnreachableError(f"{self._name} failed with status {status}: {said}")
