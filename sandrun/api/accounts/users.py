"""The administration of users."""

from datetime import datetime
from typing import Any, Self

from msgspec import Struct
from quart import Response

from sandrun.accounts import scopes
from sandrun.accounts.principal import owner_of_user
from sandrun.accounts.users import User
from sandrun.api.bodies import read_changes
from sandrun.api.context import services
from sandrun.api.replies import reply
from sandrun.api.routes import Resource
from sandrun.api.shapes import Outcome
from sandrun.clock import moment

resource = Resource("Users")


class UsageSummary(Struct):
    """Of models, in the last 90 days."""

    total_requests: int = 0
    total_tokens: int = 0


class UserInfo(Struct):
    id: str
    idp_id: str
    email: str | None
    display_name: str | None
    is_admin: bool
    enabled: bool
    claims: dict[str, Any]
    created_at: datetime
    usage_summary: UsageSummary

    @classmethod
    def of(cls, user: User, usage: UsageSummary) -> Self:
        names = (user.id, user.idp_id, user.email, user.display_name)
        return cls(*names, user.is_admin, user.enabled, user.claims, moment(user.created_at), usage)


class UserList(Struct):
    users: list[UserInfo]


class UserChange(Struct):
    is_admin: bool | None = None
    enabled: bool | None = None


@resource.route("GET", "/api/admin/users", scope="users:read", answer=UserList)
async def list_users() -> Response:
    """Everyone who has signed in."""
    users = services().accounts.users.table.select()
    totals = services().models.usage.totals()
    sums = {user.id: UsageSummary(*totals.get(owner_of_user(user.id), ())) for user in users}
    return reply(UserList([UserInfo.of(user, sums[user.id]) for user in users]))


@resource.route(
    "PUT",
    "/api/admin/users/<user_id>",
    scope=scopes.ADMIN,
    body=UserChange,
    answer=Outcome,
    errors=[404],
)
async def change_user(user_id: str) -> Response:
    """Make a user an admin, or shut them out. It takes effect with their next request."""
    services().accounts.users.change(user_id, await read_changes(UserChange))
    return reply(Outcome("updated"))
