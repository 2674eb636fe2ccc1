"""What belongs to the caller: tokens and jobs."""

from datetime import datetime
from typing import Annotated, Self

from msgspec import Meta, Struct
from quart import Response

from sandrun.accounts import scopes
from sandrun.accounts.keys import DAY, Key
from sandrun.accounts.principal import OPERATOR
from sandrun.api.bodies import read_document
from sandrun.api.context import caller, query, services
from sandrun.api.replies import reply
from sandrun.api.routes import Resource
from sandrun.api.shapes import ExecutionMetadata, Label, Outcome
from sandrun.clock import moment, moment_or_none
from sandrun.errors import ForbiddenError
from sandrun.jobs.record import Record, Status
from sandrun.sandbox.plan import Termination

resource = Resource("Your account")


class NewToken(Struct):
    name: Label
    category_id: Label | None = None
    specific_model_id: Label | None = None
    expires_in_days: Annotated[int, Meta(ge=1, le=3650)] | None = 90
    scopes: Annotated[list[Label], Meta(max_length=100)] | None = None


class MintedToken(Struct):
    token: str
    id: str
    name: str
    warning: str = "This is the only time that the token is shown."


class Token(Struct):
    id: str
    name: str
    prefix: str
    scopes: list[str]
    category_id: str | None
    category_name: str | None
    specific_model_id: str | None
    expires_at: datetime | None
    revoked: bool
    created_at: datetime
    last_used_at: datetime | None

    @classmethod
    def of(cls, key: Key, category_name: str | None) -> Self:
        return cls(
            id=key.id,
            name=key.name,
            prefix=key.prefix,
            scopes=key.held,
            category_id=key.category_id,
            category_name=category_name,
            specific_model_id=key.model_id,
            expires_at=moment_or_none(key.expires_at),
            revoked=key.revoked_at is not None,
            created_at=moment(key.created_at),
            last_used_at=moment_or_none(key.used_at),
        )


class Tokens(Struct):
    tokens: list[Token]


class PageQuery(Struct):
    limit: Annotated[int, Meta(ge=1, le=200)] = 50
    before: Annotated[int, Meta(ge=1, le=2**62)] | None = None
    everyone: bool = False


class JobSummary(Struct):
    job_id: str
    owner: str
    status: Status
    termination: Termination | None
    entrypoint: str
    submitted_at: datetime
    execution_metadata: ExecutionMetadata

    @classmethod
    def of(cls, record: Record) -> Self:
        termination = record.ending.termination if record.ending else None
        return cls(
            record.id,
            record.owner,
            record.status,
            termination,
            record.entrypoint,
            moment(record.submitted_at),
            ExecutionMetadata.of(record),
        )


class JobPage(Struct):
    jobs: list[JobSummary]
    next_before: int | None


@resource.route("GET", "/api/user/tokens", scope=scopes.ACCOUNT, answer=Tokens)
async def list_tokens() -> Response:
    """Your tokens, without their secrets."""
    keys = services().accounts.keys.of_user(caller().user_id)
    name_of = services().models.catalogue.category_name
    return reply(Tokens([Token.of(key, name_of(key.category_id)) for key in keys]))


@resource.route(
    "POST",
    "/api/user/tokens",
    scope=scopes.ACCOUNT,
    body=NewToken,
    answer=MintedToken,
    statuses=[201],
    errors=[409],
)
async def mint_token() -> Response:
    """Make a token that acts for you.

    It has the scopes of an ordinary user, or those of them that `scopes` names.
    """
    accounts, principal, new = services().accounts, caller(), await read_document(NewToken)
    held = None if new.scopes is None else scopes.gather(new.scopes)
    if beyond := sorted(set(held or ()) - scopes.OF_USERS):  # they would outlast an admin's office
        raise ForbiddenError(f"a user's token can't have {', '.join(beyond)}; an API key can")
    services().models.catalogue.check_ids(new.category_id, new.specific_model_id)
    if principal.user_id == OPERATOR:
        accounts.users.operator()
    key, secret = accounts.keys.mint(
        principal,
        new.name,
        held,
        accounts.now() + (new.expires_in_days or 90) * DAY,
        user_id=principal.user_id,
        category_id=new.category_id,
        model_id=new.specific_model_id,
    )
    return reply(MintedToken(secret, key.id, key.name), 201)


@resource.route(
    "POST", "/api/user/tokens/<token_id>/revoke", scope=scopes.ACCOUNT, answer=Outcome, errors=[404]
)
async def revoke_token(token_id: str) -> Response:
    """Revoke one of your tokens."""
    keys = services().accounts.keys
    if (key := keys.table.get(token_id)).user_id != caller().user_id:
        raise keys.table.missing()
    keys.revoke(key)
    return reply(Outcome("revoked"))


@resource.route("GET", "/api/user/jobs", scope="jobs:read", query=PageQuery, answer=JobPage)
async def list_own_jobs() -> Response:
    """Your kept jobs, the newest first.

    `next_before` is the `before` of the next page. An admin can ask for those of `everyone`.
    """
    asked, principal = query(PageQuery), caller()
    if asked.everyone and not principal.admin:
        raise ForbiddenError("only an admin can list everyone's jobs")
    owner = None if asked.everyone else principal.owner
    rows = services().jobs.stores.kept.page(owner, asked.before, asked.limit + 1)
    page = rows[: asked.limit]
    more = page[-1][0] if len(rows) > asked.limit else None
    return reply(JobPage([JobSummary.of(record) for _, record in page], more))
