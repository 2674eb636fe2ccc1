"""Sends requests, turns refusals into typed errors, and waits out those that pass."""

import logging
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import httpx

import sandrun.errors as errors
from sandrun.errors import SandrunError, UnreachableError

log = logging.getLogger("sandrun.client")

_BY_STATUS: dict[int, type[SandrunError]] = {
    400: errors.BadRequestError,
    401: errors.UnauthorizedError,
    403: errors.ForbiddenError,
    404: errors.NotFoundError,
    409: errors.ConflictError,
    413: errors.TooLargeError,
    422: errors.BadRequestError,
    502: UnreachableError,
    504: UnreachableError,
}
_RECONNECT_SECONDS = 0.5
_TIMEOUT = httpx.Timeout(90, connect=10)


class Patience:
    """An allowance of time for waiting."""

    def __init__(self, seconds: float) -> None:
        self._left = seconds

    def wait_out(self, error: SandrunError) -> None:
        """Raises the error if it won't pass in the time that is left."""
        lost = isinstance(error, UnreachableError)
        seconds = _RECONNECT_SECONDS if lost else error.retry_after
        if seconds is None or seconds > self._left:
            raise error
        if not lost:
            log.info("%s; trying again in %d s", error.reason or error.message, seconds)
        began = time.monotonic()
        time.sleep(seconds)
        self._left -= time.monotonic() - began


class Transport:
    def __init__(self, url: str, token: str | None, max_wait: float) -> None:
        self.url = (url if "://" in url else f"http://{url}").rstrip("/")
        self.max_wait = max_wait
        self._has_answered = False
        if token and not (token.isascii() and token.strip().isprintable()):
            raise errors.UnauthorizedError("the token holds characters that no token has")
        headers = {"Authorization": f"Bearer {token.strip()}"} if token else {}
        try:
            self._http = httpx.Client(base_url=self.url, headers=headers, timeout=_TIMEOUT)
        except httpx.InvalidURL as error:
            raise UnreachableError(f"{url} is not a server's address: {error}") from None

    def close(self) -> None:
        self._http.close()

    def document(self, method: str, path: str, **options: Any) -> dict[str, Any]:
        with self.open(method, path, **options) as response:
            response.read()
        if (document := _document(response)) is None:
            raise SandrunError(f"{self.url} doesn't answer as sandrun does")
        return document

    def content(self, path: str, **options: Any) -> bytes:
        with self.open("GET", path, **options) as response:
            return response.read()

    @contextmanager
    def open(
        self, method: str, path: str, *, repeatable: bool = True, **options: Any
    ) -> Iterator[httpx.Response]:
        """Yields a successful response with its body unread.

        A request that isn't `repeatable` is sent again only after a refusal.
        """
        patience = Patience(self.max_wait)
        while True:
            try:
                response = self._send(method, path, options)
                break
            except SandrunError as error:
                if not self._has_answered:  # likelier a wrong address than a restart
                    raise
                if isinstance(error, UnreachableError) and not repeatable:
                    raise
                patience.wait_out(error)
        with self._explaining(), closing(response):
            yield response

    def _send(self, method: str, path: str, options: dict[str, Any]) -> httpx.Response:
        with self._explaining():
            request = self._http.build_request(method, path, **options)
            response = self._http.send(request, stream=True)
            self._has_answered = True
            if response.is_success:
                return response
            with closing(response):
                response.read()
        raise _refusal(response)

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except httpx.RequestError as error:
            cause = str(error) or type(error).__name__
            raise UnreachableError(f"cannot reach {self.url}: {cause}") from None


def _document(response: httpx.Response) -> dict[str, Any] | None:
    try:
        document = response.json()
    except ValueError:
        return None
    return document if isinstance(document, dict) else None


def _refusal(response: httpx.Response) -> SandrunError:
    status, problem = response.status_code, _document(response) or {}
    message = str(problem.get("error") or f"the server answered {status} {response.reason_phrase}")
    if response.has_redirect_location:
        message += f", and points to {response.headers['Location']}"
    after = response.headers.get("Retry-After", "")
    seconds = max(int(after), 1) if after.isdecimal() else 5
    if status == 429:
        return errors.RateLimitError(problem.get("reason") or message, seconds)
    if status == 503:
        return errors.UnavailableError(message, seconds)
    return _BY_STATUS.get(status, SandrunError)(message, details=problem.get("details"))
