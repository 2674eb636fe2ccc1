"""Keys for programs, and the oversight of all keys."""

from datetime import UTC, datetime
from typing import Annotated

from msgspec import Meta, Struct
from msgspec.structs import asdict
from quart import Response

from sandrun.accounts import scopes
from sandrun.accounts.keys import DAY, Key
from sandrun.api.bodies import read_document
from sandrun.api.context import caller, services
from sandrun.api.replies import reply
from sandrun.api.routes import Resource
from sandrun.api.shapes import Label, Outcome
from sandrun.clock import moment, moment_or_none
from sandrun.errors import BadRequestError

resource = Resource("API keys")

_PATH = "/api/v1/admin/api-keys"
_LATEST_YEAR = 9000


class NewKey(Struct):
    name: Label
    scopes: Annotated[list[Label], Meta(max_length=100)] = []
    preset: Label | None = None
    expires_at: datetime | None = None
    expires_in_days: Annotated[int, Meta(ge=1, le=36_500)] | None = None

    def expiry(self, now: float) -> float | None:
        if self.expires_at is None:
            return self.expires_in_days and now + self.expires_in_days * DAY
        if self.expires_in_days is not None:
            raise BadRequestError("give expires_at or expires_in_days, not both")
        if self.expires_at.year > _LATEST_YEAR:
            raise BadRequestError("expires_at is too far off; leave it out instead")
        return self.expires_at.replace(tzinfo=self.expires_at.tzinfo or UTC).timestamp()


class ApiKey(Struct):
    id: str
    name: str
    prefix: str
    owner: str
    user_id: str | None
    scopes: list[str]
    revoked: bool
    created_at: datetime
    expires_at: datetime | None
    last_used_at: datetime | None


class MintedKey(ApiKey):
    key: str


class Offer(Struct):
    scopes: dict[str, str]
    presets: dict[str, tuple[str, ...]]


def _shown(key: Key) -> ApiKey:
    return ApiKey(
        id=key.id,
        name=key.name,
        prefix=key.prefix,
        owner=key.owner,
        user_id=key.user_id,
        scopes=key.held,
        revoked=key.revoked_at is not None,
        created_at=moment(key.created_at),
        expires_at=moment_or_none(key.expires_at),
        last_used_at=moment_or_none(key.used_at),
    )


@resource.route("GET", _PATH, scope=scopes.ADMIN, answer=list[ApiKey])
async def list_keys() -> Response:
    """All keys, users' tokens among them, without their secrets."""
    return reply([_shown(key) for key in services().accounts.keys.table.select()])


@resource.route("GET", f"{_PATH}/scopes", scope=scopes.ADMIN, answer=Offer)
async def list_scopes() -> Response:
    """The scopes that have an effect, and the presets."""
    return reply(Offer(scopes.OFFERED, scopes.PRESETS))


@resource.route(
    "POST", _PATH, scope=scopes.ADMIN, body=NewKey, answer=MintedKey, statuses=[201], errors=[409]
)
async def mint_key() -> Response:
    """Make a key, which is an owner of its own.

    Its secret, `key`, is shown only here. Without an expiry it lasts until it is revoked, or as
    long as the key or token that makes it.
    """
    accounts, giver, new = services().accounts, caller(), await read_document(NewKey)
    expiry = new.expiry(accounts.now())
    if expiry is None and giver.kind != "session":
        expiry = giver.expires_at
    key, secret = accounts.keys.mint(giver, new.name, scopes.gather(new.scopes, new.preset), expiry)
    return reply(MintedKey(**asdict(_shown(key)), key=secret), 201)


@resource.route("DELETE", f"{_PATH}/<key_id>", scope=scopes.ADMIN, answer=Outcome, errors=[404])
async def revoke_key(key_id: str) -> Response:
    """Revoke any key."""
    keys = services().accounts.keys
    keys.revoke(keys.table.get(key_id))
    return reply(Outcome("revoked"))
