"""Registering models, and sorting them into categories."""

import os
from datetime import datetime
from typing import Annotated, Literal, Self

from msgspec import UNSET, Meta, Struct, UnsetType
from quart import Response

from sandrun.accounts.scopes import ACCOUNT, ADMIN
from sandrun.api.accounts.auth import Choice
from sandrun.api.bodies import read_changes, read_document
from sandrun.api.context import caller, services
from sandrun.api.replies import reply
from sandrun.api.routes import Resource
from sandrun.api.shapes import Label, Outcome
from sandrun.clock import moment, moment_or_none
from sandrun.errors import BadRequestError, ConflictError
from sandrun.models.catalogue import Category, Model, parts_of, stem_of

resource = Resource("Catalogue of models")

_MODELS, _CATEGORIES = "/api/admin/models", "/api/admin/categories"
Description = Annotated[str, Meta(max_length=2000)]


class ModelInfo(Struct):
    id: str
    name: str
    hf_repo: str
    filename: str | None
    size_bytes: int
    category_id: str | None
    loaded: bool
    started: bool
    embedding: bool
    context_length: int | None
    last_used_at: datetime | None
    created_at: datetime
    backend_type: Literal["llamacpp"] = "llamacpp"

    @classmethod
    def of(cls, model: Model) -> Self:
        return cls(
            id=model.id,
            name=model.name,
            hf_repo=model.hf_repo,
            filename=os.path.basename(model.files[0]) if model.files else None,
            size_bytes=model.size_bytes,
            category_id=model.category_id,
            loaded=model.id in services().models.supervisor.residents,
            started=model.started,
            embedding=model.embedding,
            context_length=model.context_length,
            last_used_at=moment_or_none(model.last_used_at),
            created_at=moment(model.created_at),
        )


class ModelList(Struct):
    models: list[ModelInfo]


class NewModel(Struct):
    hf_repo: Label | None = None
    path: Annotated[str, Meta(pattern="^/", max_length=4096)] | None = None
    name: Label | None = None
    category_id: Label | None = None
    embedding: bool | None = None


class Registered(Struct):
    id: str
    hf_repo: str
    name: str


class ModelChange(Struct):
    category_id: Label | UnsetType | None = UNSET
    name: Label | None = None
    embedding: bool | None = None


class CategoryInfo(Struct):
    id: str
    name: str
    description: str
    preferred_model_id: str | None
    created_at: datetime

    @classmethod
    def of(cls, own: Category) -> Self:
        return cls(
            own.id, own.name, own.description, own.preferred_model_id, moment(own.created_at)
        )


class CategoryList(Struct):
    categories: list[CategoryInfo]


class NewCategory(Struct):
    name: Label
    description: Description = ""
    preferred_model_id: Label | None = None


class CategoryChange(Struct):
    name: Label | None = None
    description: Description | None = None
    preferred_model_id: Label | UnsetType | None = UNSET


def _visible_models() -> Response:
    models = services().models
    visible = [
        m
        for m in models.catalogue.models.select()
        if models.router.may_use(caller(), m.category_id)
    ]
    return reply(ModelList([ModelInfo.of(model) for model in visible]))


def _visible_categories() -> Response:
    models = services().models
    visible = [
        c for c in models.catalogue.categories.select() if models.router.may_use(caller(), c.id)
    ]
    return reply(CategoryList([CategoryInfo.of(category) for category in visible]))


@resource.route("GET", "/api/user/models", scope=ACCOUNT, answer=ModelList)
async def list_own_models() -> Response:
    """The models that you have access to."""
    return _visible_models()


@resource.route("GET", "/api/user/categories", scope=ACCOUNT, answer=CategoryList)
async def list_own_categories() -> Response:
    """The categories that you have access to."""
    return _visible_categories()


@resource.route("GET", _MODELS, scope=ADMIN, answer=ModelList)
async def list_models() -> Response:
    """All registered models."""
    return _visible_models()


@resource.route(
    "POST", _MODELS, scope=ADMIN, body=NewModel, answer=Registered, statuses=[201], errors=[409]
)
async def add_model() -> Response:
    """Register a GGUF file on the host by its `path`, or an `hf_repo` to download later."""
    catalogue, new = services().models.catalogue, await read_document(NewModel)
    name = new.name or new.hf_repo or stem_of(new.path or "")
    if not name or not (new.hf_repo or new.path):
        raise BadRequestError("give hf_repo, or the path of a GGUF file")
    fields = await catalogue.facts_of(parts_of(os.path.normpath(new.path))) if new.path else {}  # noqa: ASYNC240
    fields |= {} if new.embedding is None else {"embedding": new.embedding}
    model = catalogue.add(name, new.hf_repo or name, category_id=new.category_id, **fields)
    return reply(Registered(model.id, model.hf_repo, model.name), 201)


@resource.route(
    "PUT", f"{_MODELS}/<model_id>", scope=ADMIN, body=ModelChange, answer=Outcome, errors=[404, 409]
)
async def change_model(model_id: str) -> Response:
    """Change the given fields of a model."""
    models, changes = services().models, await read_changes(ModelChange)
    if (
        changes.get("embedding", before := models.catalogue.models.get(model_id).embedding)
        != before
    ):
        _check_unloaded(model_id)
    models.catalogue.change(model_id, changes)
    return reply(Outcome("updated"))


@resource.route("DELETE", f"{_MODELS}/<model_id>", scope=ADMIN, answer=Outcome, errors=[404, 409])
async def remove_model(model_id: str) -> Response:
    """Unregister a model that isn't loaded. Files that were downloaded or copied go with it."""
    catalogue = services().models.catalogue
    _check_unloaded(model_id)
    catalogue.remove(catalogue.models.get(model_id))
    return reply(Outcome("deleted"))


def _check_unloaded(model_id: str) -> None:
    if model_id in services().models.supervisor.residents:
        raise ConflictError("the model is loaded; stop it first")


@resource.route("GET", _CATEGORIES, scope=ADMIN, answer=CategoryList)
async def list_categories() -> Response:
    """All categories."""
    return _visible_categories()


@resource.route(
    "POST", _CATEGORIES, scope=ADMIN, body=NewCategory, answer=Choice, statuses=[201], errors=[409]
)
async def add_category() -> Response:
    """Add a category, whose name requests can give as their `model`."""
    new = await read_document(NewCategory)
    category = services().models.catalogue.add_category(
        new.name, new.description, new.preferred_model_id
    )
    return reply(Choice(category.id, category.name), 201)


@resource.route(
    "PUT",
    f"{_CATEGORIES}/<category_id>",
    scope=ADMIN,
    body=CategoryChange,
    answer=Outcome,
    errors=[404, 409],
)
async def change_category(category_id: str) -> Response:
    """Change the given fields of a category."""
    services().models.catalogue.change_category(category_id, await read_changes(CategoryChange))
    return reply(Outcome("updated"))


@resource.route(
    "DELETE", f"{_CATEGORIES}/<category_id>", scope=ADMIN, answer=Outcome, errors=[404, 409]
)
async def remove_category(category_id: str) -> Response:
    """Remove a category. Its models stay."""
    services().models.catalogue.remove_category(category_id)
    return reply(Outcome("deleted"))
