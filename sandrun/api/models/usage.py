"""What the caller has used of the models."""

from datetime import datetime
from typing import Any

from msgspec import Struct
from quart import Response

from sandrun.api.context import caller, query, services
from sandrun.api.replies import reply
from sandrun.api.routes import Resource
from sandrun.clock import moment
from sandrun.models.usage import PERIODS, Period

resource = Resource("Your account")

_SCOPE = "usage:read"


class PeriodQuery(Struct):
    period: Period = "day"


class Summary(Struct):
    total_requests: int
    total_input_tokens: int
    total_output_tokens: int
    period: Period


class _Sums(Struct):
    requests: int
    input_tokens: int
    output_tokens: int


class ByModel(_Sums):
    model_id: str
    model: str
    category_name: str


class ByToken(_Sums):
    token_name: str


class Report(Struct):
    summary: Summary
    by_model: list[ByModel]
    by_token: list[ByToken]


class ModelStep(_Sums):
    timestamp: datetime
    model: str


class TokenStep(_Sums):
    timestamp: datetime
    token_name: str


class Timeline(Struct):
    timeline: list[ModelStep]
    timeline_by_token: list[TokenStep]
    step_seconds: int


@resource.route("GET", "/api/user/usage", scope=_SCOPE, query=PeriodQuery, answer=Report)
async def report_usage() -> Response:
    """Your requests and tokens in the last hour, day, week or 30 days."""
    usage, owner, period = services().models.usage, caller().owner, query(PeriodQuery).period
    by_model = [
        ByModel(*row)
        for row in usage.report(owner, period, "model_id", "model_name", "category_name")
    ]
    by_token = [ByToken(*row) for row in usage.report(owner, period, "token_name")]
    requests, tokens_in, tokens_out = (
        sum(getattr(row, name) for row in by_token) for name in _Sums.__struct_fields__
    )
    return reply(Report(Summary(requests, tokens_in, tokens_out, period), by_model, by_token))


@resource.route("GET", "/api/user/usage/timeline", scope=_SCOPE, query=PeriodQuery, answer=Timeline)
async def report_timeline() -> Response:
    """The same over time. Steps without any use are left out."""
    usage, owner, period = services().models.usage, caller().owner, query(PeriodQuery).period

    def steps(column: str) -> list[Any]:
        rows = usage.report(owner, period, "step", column)
        return [(*sums, moment(step), name) for *sums, step, name in rows]

    by_model = [ModelStep(*row) for row in steps("model_name")]
    by_token = [TokenStep(*row) for row in steps("token_name")]
    return reply(Timeline(by_model, by_token, PERIODS[period][1]))
