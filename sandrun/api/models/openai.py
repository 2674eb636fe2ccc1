"""The API that OpenAI's clients speak, and a plainer one beside it."""

from typing import Annotated, Any, Literal

from msgspec import Meta, Struct
from quart import Response

from sandrun.api import sse
from sandrun.api.bodies import read_object
from sandrun.api.context import caller, services
from sandrun.api.problems import OpenAiProblem
from sandrun.api.replies import JSON, reply
from sandrun.api.routes import Resource
from sandrun.documents import convert
from sandrun.errors import SandrunError
from sandrun.models import requests
from sandrun.models.requests import Asked, Chat, Completion, Embedding, Generation, Object

resource = Resource("Models")

_SCOPE = "llm:completions"
_BODY_MB = 4
_ERRORS = (404, 409, 413, 502, 503)
_ANSWER = {JSON: dict, sse.EVENTS: str}


class Listed(Struct):
    id: str
    created: int
    loaded: bool
    object: Literal["model"] = "model"
    owned_by: str = "sandrun"


class Listing(Struct):
    data: list[Listed]
    object: Literal["list"] = "list"


class PlainRequest(Struct):
    messages: Annotated[list[Object], Meta(min_length=1)]
    model: str | None = None
    temperature: float | None = None
    max_tokens: int | None = None
    extra: Object | None = None


class PlainAnswer(Struct):
    content: str
    model: str
    usage: dict[str, int] | None


@resource.route("GET", "/v1/models", scope=_SCOPE, answer=Listing)
async def list_usable_models() -> Response:
    """The models that this credential can use, loaded or not."""
    models = services().models
    loaded, usable = models.supervisor.residents, models.router.usable(caller())
    return reply(Listing([Listed(m.name, int(m.created_at), m.id in loaded) for m in usable]))


@resource.route("POST", Chat.path, scope=_SCOPE, body=Chat, answer=_ANSWER, errors=_ERRORS)
async def chat_completions() -> Response:
    """Continue a conversation. Fields that aren't listed here are ignored."""
    return await _serve(Chat)


@resource.route(
    "POST", Completion.path, scope=_SCOPE, body=Completion, answer=_ANSWER, errors=_ERRORS
)
async def completions() -> Response:
    """Continue a text."""
    return await _serve(Completion)


@resource.route("POST", Embedding.path, scope=_SCOPE, body=Embedding, answer=dict, errors=_ERRORS)
async def embeddings() -> Response:
    """Turn texts into vectors."""
    return await _serve(Embedding)


async def _serve(kind: type[Asked]) -> Response:
    gateway, principal = services().models.gateway, caller()
    with gateway.admit(principal):
        asked = requests.parse(await read_object(_BODY_MB), kind)
        if not (isinstance(asked, Generation) and asked.stream):
            return reply(await gateway.complete(principal, asked))

        async def produce(send: sse.Send) -> None:
            await gateway.serve(
                principal, asked, lambda chunks: send(b"".join(map(sse.event, chunks)))
            )
            send(b"data: [DONE]\n\n")

        return await sse.events(produce, _error_event)


def _error_event(error: SandrunError) -> bytes:
    return sse.event(OpenAiProblem.of(error, error.status))


@resource.route(
    "POST",
    "/api/v1/llm/completions",
    scope=_SCOPE,
    body=PlainRequest,
    answer=PlainAnswer,
    errors=_ERRORS,
)
async def plain_completions() -> Response:
    """Continue a conversation, and answer with its text alone.

    `extra` holds further fields of `/v1/chat/completions`.
    """
    gateway = services().models.gateway
    with gateway.admit(caller()):
        fields = await read_object(_BODY_MB)
        extra = convert(fields, PlainRequest, "field").extra or {}
        given = {name: value for name, value in fields.items() if value is not None}
        answer: Any = await gateway.complete(
            caller(), requests.parse(extra | given | {"stream": False}, Chat)
        )
    usage = {name: n for name, n in answer.get("usage", {}).items() if isinstance(n, int)}
    content = answer["choices"][0]["message"].get("content") or ""
    return reply(PlainAnswer(content, answer["model"], usage or None))
