"""The administration of identity providers, and of their access mappings."""

from datetime import datetime
from typing import Annotated, Self

from msgspec import Meta, Struct
from msgspec.structs import astuple
from quart import Response

from sandrun.accounts.providers import AccessMapping, Provider
from sandrun.accounts.scopes import ADMIN
from sandrun.api.accounts.auth import Choice
from sandrun.api.bodies import read_changes, read_document
from sandrun.api.context import public_url, services
from sandrun.api.replies import reply
from sandrun.api.routes import Resource
from sandrun.api.shapes import Label, Outcome
from sandrun.clock import moment
from sandrun.storage.table import new_id

resource = Resource("Identity providers")

_IDPS, _MAPPINGS = "/api/admin/idps", "/api/admin/access-mappings"
Filled = Annotated[str, Meta(min_length=1, max_length=2000)]
ClientSecret = Annotated[str, Meta(max_length=4000)]


class NewIdp(Struct):
    name: Label
    issuer: Filled
    client_id: Filled
    client_secret: ClientSecret = ""
    scopes: Filled = "openid email profile"


class IdpChange(Struct):
    name: Label | None = None
    issuer: Filled | None = None
    client_id: Filled | None = None
    client_secret: ClientSecret | None = None
    scopes: Filled | None = None
    enabled: bool | None = None


class Idp(Struct):
    id: str
    name: str
    issuer: str
    client_id: str
    scopes: str
    enabled: bool
    created_at: datetime

    @classmethod
    def of(cls, idp: Provider) -> Self:
        texts = (idp.id, idp.name, idp.issuer, idp.client_id, idp.scopes)
        return cls(*texts, idp.enabled, moment(idp.created_at))


class IdpList(Struct):
    idps: list[Idp]
    redirect_uri: str


class NewMapping(Struct):
    idp_id: Label
    group_claim: Label
    group_value: Label
    category_id: Label


class MappingList(Struct):
    mappings: list[AccessMapping]


class Created(Struct):
    id: str


@resource.route("GET", _IDPS, scope=ADMIN, answer=IdpList)
async def list_idps() -> Response:
    """The identity providers, and the address to register with each."""
    idps = [Idp.of(each) for each in services().accounts.providers.table.select()]
    return reply(IdpList(idps, f"{public_url()}/auth/callback"))


@resource.route("POST", _IDPS, scope=ADMIN, body=NewIdp, answer=Choice, statuses=[201])
async def add_idp() -> Response:
    """Add an OpenID Connect provider. Everyone whom it signs in gets an account."""
    provider = services().accounts.providers.add(await read_changes(NewIdp))
    return reply(Choice(provider.id, provider.name), 201)


@resource.route(
    "PUT", f"{_IDPS}/<idp_id>", scope=ADMIN, body=IdpChange, answer=Outcome, errors=[404]
)
async def change_idp(idp_id: str) -> Response:
    """Change the given fields of a provider.

    The users of an earlier issuer are shut out, since another one's subjects are other people.
    """
    services().accounts.providers.change(idp_id, await read_changes(IdpChange))
    return reply(Outcome("updated"))


@resource.route("DELETE", f"{_IDPS}/<idp_id>", scope=ADMIN, answer=Outcome, errors=[404])
async def disable_idp(idp_id: str) -> Response:
    """Disable a provider, and with it the sessions and tokens of its users."""
    services().accounts.providers.change(idp_id, {"enabled": False})
    return reply(Outcome("disabled"))


@resource.route("GET", _MAPPINGS, scope=ADMIN, answer=MappingList)
async def list_mappings() -> Response:
    """Which groups may use which categories of models."""
    return reply(MappingList(services().accounts.providers.mappings.select()))


@resource.route(
    "POST", _MAPPINGS, scope=ADMIN, body=NewMapping, answer=Created, statuses=[201], errors=[404]
)
async def add_mapping() -> Response:
    """Give a provider's group access to a category of models."""
    providers, new = services().accounts.providers, await read_document(NewMapping)
    providers.table.get(new.idp_id)
    services().models.catalogue.check_ids(new.category_id)
    return reply(Created(providers.mappings.add(AccessMapping(new_id(), *astuple(new))).id), 201)


@resource.route("DELETE", f"{_MAPPINGS}/<mapping_id>", scope=ADMIN, answer=Outcome, errors=[404])
async def remove_mapping(mapping_id: str) -> Response:
    """Remove an access mapping."""
    services().accounts.providers.mappings.remove(mapping_id)
    return reply(Outcome("deleted"))
