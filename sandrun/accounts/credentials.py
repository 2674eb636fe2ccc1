"""Resolves every kind of credential to a principal. A bad one raises UnauthorizedError."""

from collections.abc import Callable

from sandrun.accounts.addresses import Addresses
from sandrun.accounts.keys import PREFIXES, Keys
from sandrun.accounts.limiter import Limiter
from sandrun.accounts.oidc import Oidc
from sandrun.accounts.principal import ADMIN, OPERATOR, Principal
from sandrun.accounts.providers import Providers
from sandrun.accounts.tokens import Widgets, open_signed
from sandrun.accounts.users import User, Users
from sandrun.accounts.vault import Vault, same
from sandrun.config import Settings
from sandrun.errors import NotFoundError, UnauthorizedError
from sandrun.rates import Rate
from sandrun.storage.database import Database

_BREAK_GLASS_RATE = Rate(5, "minute")


class Accounts:
    def __init__(
        self, settings: Settings, database: Database, vault: Vault, now: Callable[[], float]
    ) -> None:
        self.now = now
        self.addresses = Addresses(settings.trusted_proxies)
        self.keys = Keys(database, now)
        self.users = Users(database, now)
        self.providers = Providers(database, vault, now)
        self.oidc = Oidc(self.providers, vault)
        self.widgets = Widgets(vault)
        self.requests = Limiter(Rate.parse(settings.rate_limit_default), "requests")
        self.chats = Limiter(Rate.parse(settings.rate_limit_chat), "chat messages")
        self.tasks = Limiter(Rate.parse(settings.rate_limit_tasks), "submissions of tasks")
        self._settings = settings
        self._attempts = Limiter(_BREAK_GLASS_RATE, "sign-in attempts")
        # The password may have changed since they began.
        self.users.end_sessions_of(OPERATOR)

    def open_token(self, token: str) -> Principal:
        if (admin_token := self._settings.admin_token) and same(token, admin_token):
            return ADMIN
        if (principal := self._open(token)) is None:
            raise UnauthorizedError("the bearer token is not valid; anonymous jobs need none")
        if principal.expires_at is not None and principal.expires_at <= self.now():
            raise UnauthorizedError("the token has expired")
        if principal.user_id not in (None, OPERATOR):
            self.users.admitted(str(principal.user_id))
        return principal

    def _open(self, token: str) -> Principal | None:
        if token.startswith(PREFIXES):
            return self.keys.open(token)
        if token.count(".") == 2:
            return self.widgets.open(token)
        secret = self._settings.signed_token_secret
        return open_signed(token, secret) if secret else None

    def check_standing(self, principal: Principal) -> None:
        """For work that begins long after its request. An expiry meanwhile doesn't count."""
        if principal.key_id and not self.keys.table.find(
            "id = ? AND revoked_at IS NULL", principal.key_id
        ):
            raise UnauthorizedError("the key that submitted it is revoked")
        if principal.user_id not in (None, OPERATOR):
            self.users.admitted(str(principal.user_id))

    def is_plain(self, principal: Principal) -> bool:
        """Whether it is a user's, who is no admin. All others come from the operator."""
        if principal.admin or principal.user_id in (None, OPERATOR):
            return False
        return not self.users.table.get(str(principal.user_id)).is_admin

    def check_break_glass(self, address: str) -> None:
        if not self._settings.break_glass:
            raise NotFoundError("the break-glass login is off")
        self._attempts.take(address)

    def break_glass(self, username: str, password: str) -> User:
        """After `check_break_glass`."""
        given, settings = (username, password), self._settings
        expected = (str(settings.bootstrap_user), str(settings.bootstrap_password))
        if not all(list(map(same, given, expected))):  # both are compared, whichever is wrong
            raise UnauthorizedError("the user name or the password is wrong")
        return self.users.operator()
