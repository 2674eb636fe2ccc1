"""Answers errors, each in the shape that callers of its path expect."""

import logging
from http import HTTPStatus
from typing import Literal

from msgspec import Struct
from quart import Response
from werkzeug.exceptions import HTTPException, MethodNotAllowed

from sandrun.api.context import current
from sandrun.api.replies import reply
from sandrun.errors import SandrunError

log = logging.getLogger(__name__)

_WITH_DETAIL = ("/api/v1/", "/chat")
_CODES = {401: "invalid_api_key", 413: "request_too_large", 429: "rate_limit_exceeded"}


class Problem(Struct, omit_defaults=True):
    error: str
    details: str | None = None
    reason: str | None = None
    retry_after: int | None = None


class Fault(Struct):
    loc: list[str]
    msg: str
    type: Literal["value_error"] = "value_error"


class DetailedProblem(Problem):
    detail: str | list[Fault] | None = None


class OpenAiError(Struct):
    message: str
    type: Literal["invalid_request_error", "auth_error", "server_error"]
    code: str
    param: str | None


class OpenAiProblem(Struct):
    error: OpenAiError

    @classmethod
    def of(cls, error: SandrunError, status: int) -> "OpenAiProblem":
        code = error.code or _CODES.get(status) or HTTPStatus(status).name.lower()
        if status in (401, 403):
            return cls(OpenAiError(str(error), "auth_error", code, None))
        return cls(
            OpenAiError(
                str(error),
                "server_error" if status >= 500 else "invalid_request_error",
                code,
                error.field,
            )
        )


def shape_for(path: str) -> type[Struct]:
    if path.startswith("/v1/"):
        return OpenAiProblem
    return DetailedProblem if path.startswith(_WITH_DETAIL) else Problem


def status_for(path: str, status: int) -> int:
    return 422 if status == 400 and path.startswith(_WITH_DETAIL) else status


def _answer(error: SandrunError, status: int) -> Response:
    path = current().path
    status, fields = (
        status_for(path, status),
        (error.message, error.details, error.reason, error.retry_after),
    )
    if shape_for(path) is OpenAiProblem:
        return reply(OpenAiProblem.of(error, status), status)
    if shape_for(path) is Problem:
        return reply(Problem(*fields), status)
    place = ["body" if current().method != "GET" else "query", *filter(None, [error.field])]
    detail = [Fault(place, error.message)] if status == 422 else str(error)
    return reply(DetailedProblem(*fields, detail), status)


async def explain(error: SandrunError) -> Response:
    response = _answer(error, error.status)
    if error.retry_after is not None:
        response.headers["Retry-After"] = str(error.retry_after)
    if error.status == 401:
        response.headers["WWW-Authenticate"] = "Bearer"
    return response


async def explain_routing(error: HTTPException) -> Response:
    response = _answer(SandrunError(error.name, details=error.description), error.code or 500)
    if isinstance(error, MethodNotAllowed):
        response.headers["Allow"] = ", ".join(sorted(error.valid_methods or ()))
    return response


async def apologise(error: Exception) -> Response:
    log.error("a request failed", exc_info=error)  # Quart's own line would hold the job's id
    return _answer(SandrunError("Internal server error"), 500)
