"""Answers errors, each in the shape that callers of its path expect."""

import logging
from typing import Literal

from msgspec import Struct
from quart import Response
from werkzeug.exceptions import HTTPException, MethodNotAllowed

from sandrun.api.context import current
from sandrun.api.replies import reply
from sandrun.errors import SandrunError

log = logging.getLogger(__name__)

_WITH_DETAIL = ("/api/v1/", "/chat")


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


def shape_for(path: str) -> type[Struct]:
    return DetailedProblem if path.startswith(_WITH_DETAIL) else Problem


def status_for(path: str, status: int) -> int:
    return 422 if status == 400 and path.startswith(_WITH_DETAIL) else status


def _answer(error: SandrunError, status: int) -> Response:
    path = current().path
    status, fields = (
        status_for(path, status),
        (error.message, error.details, error.reason, error.retry_after),
    )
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
