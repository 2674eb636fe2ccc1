"""Starting and stopping models. The routes call their sandboxed processes containers."""

from typing import Literal, Self

from msgspec import Struct
from quart import Response

from sandrun.accounts.scopes import ACCOUNT, ADMIN
from sandrun.api.bodies import read_document
from sandrun.api.context import caller, public_url, services
from sandrun.api.replies import reply
from sandrun.api.routes import Resource
from sandrun.api.shapes import Label, Outcome
from sandrun.errors import ForbiddenError
from sandrun.models.placement import Options
from sandrun.models.resident import Resident, State

resource = Resource("Running models")

_OF_ADMINS, _OF_HOLDERS = "/api/admin/containers", "/api/user/reservations/containers"
_ERRORS = (404, 409, 502, 503)


def _container(model_id: str) -> str:
    return f"sovereign-llamacpp-{model_id}"  # a name that existing clients take apart


class Start(Options, frozen=True, kw_only=True):
    model_id: Label
    backend_type: Literal["llamacpp"] = "llamacpp"

    @property
    def options(self) -> Options:
        return Options(**{name: getattr(self, name) for name in Options.__struct_fields__})


class Stop(Struct):
    model_id: Label


class Started(Struct):
    container: str
    url: str


class Container(Struct):
    id: str
    names: list[str]
    state: State
    status: str
    labels: dict[str, str]
    model_id: str
    model: str
    healthy: bool
    uptime_seconds: int
    restarts: int
    context_size: int
    parallel: int
    gpus: list[int]
    gpu_layers: int
    memory_mb: int

    @classmethod
    def of(cls, resident: Resident) -> Self:
        model, placement, uptime = resident.model, resident.placement, int(resident.uptime)
        waiting = resident.fault.message if resident.fault else "Loading"
        return cls(
            id=model.id,
            names=[_container(model.id)],
            state=resident.state,
            status=f"Up {uptime} seconds" if resident.ready else waiting,
            labels={"sovereign-engine.model-id": model.id},
            model_id=model.id,
            model=model.name,
            healthy=resident.ready is not None,
            uptime_seconds=uptime,
            restarts=resident.restarts,
            context_size=placement.context_size,
            parallel=placement.parallel,
            gpus=[gpu.model.device_id for gpu in placement.gpus],
            gpu_layers=placement.gpu_layers,
            memory_mb=placement.memory_mb,
        )


class ContainerList(Struct):
    containers: list[Container]


def containers() -> list[Container]:
    return [Container.of(each) for each in services().models.supervisor.residents.values()]


def _started(asked: Start) -> Response:
    return reply(Started(_container(asked.model_id), f"{public_url()}/v1"))


async def _stop(asked: Stop) -> Response:
    await services().models.supervisor.stop(asked.model_id)
    return reply(Outcome("stopped"))


def _check_holder() -> None:
    active = services().models.reservations.active
    if active is None or active.user_id != caller().user_id:
        raise ForbiddenError("you don't hold the active reservation")


@resource.route("GET", _OF_ADMINS, scope=ADMIN, answer=ContainerList)
async def list_containers() -> Response:
    """The models that are loaded, or on their way."""
    return reply(ContainerList(containers()))


@resource.route(
    "POST", f"{_OF_ADMINS}/start", scope=ADMIN, body=Start, answer=Started, errors=_ERRORS
)
async def start_model() -> Response:
    """Load a model and keep it loaded. It answers when the model is ready."""
    asked = await read_document(Start)
    await services().models.supervisor.start(asked.model_id, asked.options)
    return _started(asked)


@resource.route("POST", f"{_OF_ADMINS}/stop", scope=ADMIN, body=Stop, answer=Outcome, errors=[404])
async def stop_model() -> Response:
    """Unload a model at once."""
    return await _stop(await read_document(Stop))


@resource.route(
    "POST", f"{_OF_HOLDERS}/start", scope=ACCOUNT, body=Start, answer=Started, errors=_ERRORS
)
async def start_reserved_model() -> Response:
    """Load a model until the end of the active reservation, as its holder."""
    _check_holder()
    models, asked = services().models, await read_document(Start)
    if not models.router.may_use(caller(), models.catalogue.models.get(asked.model_id).category_id):
        raise ForbiddenError("none of your groups has access to this model")
    await models.supervisor.lend(asked.model_id, asked.options, caller().owner)
    return _started(asked)


@resource.route(
    "POST", f"{_OF_HOLDERS}/stop", scope=ACCOUNT, body=Stop, answer=Outcome, errors=[404]
)
async def stop_reserved_model() -> Response:
    """Unload a model, as the holder of the active reservation."""
    _check_holder()
    return await _stop(await read_document(Stop))
