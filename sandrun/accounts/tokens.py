"""Credentials that carry their own proof, and so can't be revoked: they are short-lived."""

import base64
import hmac
from collections.abc import Iterable
from typing import Annotated, Literal

import msgspec
from joserfc import jwt
from joserfc.errors import JoseError
from joserfc.jwk import OctKey
from msgspec import Meta, Struct

from sandrun.accounts import scopes
from sandrun.accounts.principal import Principal
from sandrun.accounts.vault import Vault, same
from sandrun.errors import UnauthorizedError

WIDGET_SECONDS = 15 * 60


class _Issued(Struct):
    sub: Annotated[int, Meta(ge=1)]
    scope: str
    exp: Annotated[float, Meta(lt=2**37)]  # a later one is a time in milliseconds


class _Widget(Struct):
    kind: Literal["widget"]
    sub: str
    bot_id: str
    user_id: str | None
    scopes: list[str]
    exp: int
    model_id: str | None = None
    category_id: str | None = None


def open_signed(token: str, secret: str) -> Principal | None:
    """`payload.signature`, from a trusted issuer. None if the signature doesn't hold."""
    payload, _, signature = token.partition(".")
    expected = hmac.digest(secret.encode(), payload.encode(errors="replace"), "sha256")
    if not same(signature.rstrip("="), base64.urlsafe_b64encode(expected).decode().rstrip("=")):
        return None
    try:
        claims = msgspec.json.decode(base64.urlsafe_b64decode(payload + "=="), type=_Issued)
    except (ValueError, msgspec.DecodeError) as error:
        raise UnauthorizedError(f"the signed token is malformed: {error}") from None
    held = frozenset(claims.scope.split())
    return Principal(f"subject:{claims.sub}", "signed", held, expires_at=claims.exp)


class Widgets:
    """JWTs for a page that a bot made. They act for whoever asked, within the bot's scopes."""

    def __init__(self, vault: Vault) -> None:
        self._key = OctKey.import_key(vault.key("widget token"))

    def mint(self, giver: Principal, bot_id: str, of_bot: Iterable[str], now: float) -> str:
        held = [s for s in of_bot if giver.has(s) and s not in (scopes.ADMIN, scopes.ACCOUNT)]
        expiry = int(min(now + WIDGET_SECONDS, giver.expires_at or float("inf")))
        bound_to = giver.model_id, giver.category_id
        claims = _Widget("widget", giver.owner, bot_id, giver.user_id, held, expiry, *bound_to)
        return jwt.encode({"alg": "HS256"}, msgspec.to_builtins(claims), self._key)

    def open(self, token: str) -> Principal | None:
        try:
            claims = msgspec.convert(jwt.decode(token, self._key, ["HS256"]).claims, _Widget)
        except (JoseError, ValueError, TypeError, RecursionError, msgspec.ValidationError):
            return None
        return Principal(
            owner=claims.sub,
            kind="widget",
            scopes=frozenset(claims.scopes),
            user_id=claims.user_id,
            expires_at=claims.exp,
            model_id=claims.model_id,
            category_id=claims.category_id,
        )
