"""Signs a user in by OpenID Connect's code flow, with PKCE, state and nonce.

What the flow has to remember travels sealed in the browser's cookie, so a login that is never
finished costs the service nothing, and one can be finished only in the browser that began it.
"""

import base64
import functools
import secrets
import ssl
from typing import Any, TypeVar
from urllib.parse import quote

import httpx
import msgspec
import trio
from authlib.oauth2.rfc6749.parameters import prepare_grant_uri
from authlib.oauth2.rfc7636 import create_s256_code_challenge
from authlib.oidc.core import CodeIDToken
from joserfc import jwt
from joserfc.errors import JoseError
from joserfc.jwk import KeySet
from msgspec import Struct

from sandrun.accounts.providers import Provider, Providers, is_safe
from sandrun.accounts.vault import Vault, same
from sandrun.errors import BadRequestError, UnauthorizedError, UnreachableError

T = TypeVar("T")

LOGIN_SECONDS = 600
_ALGORITHMS = [
    *(f + bits for f in ("RS", "PS", "ES") for bits in ("256", "384", "512")),
    "EdDSA",
    "Ed25519",
]
_OF_THE_PROTOCOL = {
    "iss",
    "aud",
    "exp",
    "iat",
    "nbf",
    "jti",
    "nonce",
    "azp",
    "at_hash",
    "c_hash",
    "sid",
}
_ANSWER_BYTES = 1 << 20
_ANSWER_SECONDS, _CACHE_SECONDS, _LEEWAY_SECONDS = 15, 300, 60


class _Metadata(Struct):
    issuer: str
    authorization_endpoint: str
    token_endpoint: str
    jwks_uri: str
    userinfo_endpoint: str | None = None
    token_endpoint_auth_methods_supported: list[str] = []


class _Tokens(Struct):
    id_token: str
    access_token: str = ""


class _Attempt(Struct, array_like=True):
    idp_id: str
    redirect_uri: str
    state: str
    nonce: str
    verifier: str


class Oidc:
    def __init__(self, providers: Providers, vault: Vault) -> None:
        self._providers = providers
        self._vault = vault
        self._known: dict[str, tuple[float, _Metadata]] = {}
        self._calls = trio.Semaphore(8)

    async def begin(self, idp_id: str, redirect_uri: str) -> tuple[str, str]:
        """Returns where to send the browser, and the cookie to give it."""
        provider = self._providers.enabled(idp_id)
        attempt = _Attempt(idp_id, redirect_uri, *(secrets.token_urlsafe(32) for _ in range(3)))
        url = prepare_grant_uri(
            (await self._metadata(provider)).authorization_endpoint,
            provider.client_id,
            "code",
            redirect_uri,
            provider.scopes,
            attempt.state,
            nonce=attempt.nonce,
            code_challenge=create_s256_code_challenge(attempt.verifier),
            code_challenge_method="S256",
        )
        return url, self._vault.seal("login", msgspec.json.encode(attempt))

    async def finish(
        self, cookie: str, state: str, code: str, issuer: str | None
    ) -> tuple[Provider, str, dict[str, Any]]:
        """Returns the provider, the user's subject there, and what it says about them."""
        sealed = self._vault.unseal("login", cookie, LOGIN_SECONDS)
        attempt = msgspec.json.decode(sealed, type=_Attempt) if sealed else None
        if attempt is None or not same(attempt.state, state):
            raise BadRequestError("this sign-in took too long, or began in another browser")
        provider = self._providers.enabled(attempt.idp_id)
        metadata = await self._metadata(provider)
        if issuer not in (None, metadata.issuer):  # RFC 9207: the code is another provider's
            raise UnauthorizedError(f"the answer doesn't come from {provider.name}")
        tokens = await self._redeem(provider, metadata, attempt, code)
        keys = await self._ask(provider, dict, "GET", metadata.jwks_uri)
        claims = _verify(tokens, keys, metadata.issuer, provider.client_id, attempt.nonce)
        if metadata.userinfo_endpoint and tokens.access_token:  # some name groups only there
            bearer = {"Authorization": f"Bearer {tokens.access_token}"}
            more = await self._ask(
                provider, dict, "GET", metadata.userinfo_endpoint, headers=bearer
            )
            if more.get("sub") != claims["sub"]:
                raise UnauthorizedError(f"{provider.name} described another user")
            claims = more | claims
        return (
            provider,
            claims["sub"],
            {k: v for k, v in claims.items() if k not in _OF_THE_PROTOCOL},
        )

    async def _metadata(self, provider: Provider) -> _Metadata:
        issuer = provider.issuer.rstrip("/")
        fresh_until, known = self._known.get(provider.id, (0, None))
        if known and known.issuer.rstrip("/") == issuer and trio.current_time() < fresh_until:
            return known
        url = f"{issuer}/.well-known/openid-configuration"
        metadata = await self._ask(provider, _Metadata, "GET", url)
        if metadata.issuer.rstrip("/") != issuer:
            raise UnreachableError(f"{provider.name} calls its issuer {metadata.issuer[:200]}")
        if not is_safe(metadata.authorization_endpoint):
            raise UnreachableError(f"{provider.name} names a sign-in page without HTTPS")
        self._known[provider.id] = trio.current_time() + _CACHE_SECONDS, metadata
        return metadata

    async def _redeem(
        self, provider: Provider, metadata: _Metadata, attempt: _Attempt, code: str
    ) -> _Tokens:
        form = {"grant_type": "authorization_code", "code": code}
        form |= {"redirect_uri": attempt.redirect_uri, "code_verifier": attempt.verifier}
        secret, headers = self._providers.secret_of(provider), {}
        methods = metadata.token_endpoint_auth_methods_supported or ["client_secret_basic"]
        if secret and "client_secret_basic" in methods:
            pair = f"{quote(provider.client_id, safe='')}:{quote(secret, safe='')}"
            headers["Authorization"] = f"Basic {base64.b64encode(pair.encode()).decode()}"
        else:
            form |= {"client_id": provider.client_id} | (
                {"client_secret": secret} if secret else {}
            )
        url = metadata.token_endpoint
        return await self._ask(provider, _Tokens, "POST", url, data=form, headers=headers)

    @functools.cached_property
    def _trust(self) -> ssl.SSLContext:
        return ssl.create_default_context()

    async def _ask(
        self, provider: Provider, kind: type[T], method: str, url: str, **options: Any
    ) -> T:
        """Not through the egress guard: an admin chose this host, which is often a private one."""
        if not is_safe(url):
            raise UnreachableError(f"{provider.name} names an endpoint without HTTPS")
        body = b""
        try:
            with trio.fail_after(_ANSWER_SECONDS):
                async with (
                    self._calls,
                    httpx.AsyncClient(verify=self._trust, timeout=None) as http,
                    http.stream(method, url, **options) as response,
                ):
                    async for chunk in response.aiter_bytes():
                        if len(body := body + chunk) > _ANSWER_BYTES:
                            raise UnreachableError(f"the answer of {provider.name} is too long")
            if method == "POST" and response.status_code in (400, 401):
                cause = str(msgspec.json.decode(body, type=dict).get("error"))[:100]
                raise UnauthorizedError(f"{provider.name} refused the sign-in: {cause}")
            if not response.is_success:
                raise UnreachableError(f"{provider.name} answers {response.status_code} at {url}")
            return msgspec.json.decode(body, type=kind)
        except (httpx.HTTPError, httpx.InvalidURL, trio.TooSlowError) as error:
            cause = str(error) or "it doesn't answer"
            raise UnreachableError(f"{provider.name} can't be reached: {cause}") from None
        except msgspec.DecodeError as error:
            raise UnreachableError(f"{provider.name} answers wrongly at {url}: {error}") from None


def _verify(tokens: _Tokens, keys: Any, issuer: str, client_id: str, nonce: str) -> dict[str, Any]:
    wanted = {"iss": {"value": issuer}, "aud": {"value": client_id}, "sub": {"essential": True}}
    context = {"nonce": nonce, "client_id": client_id, "access_token": tokens.access_token}
    try:
        token = jwt.decode(tokens.id_token, KeySet.import_key_set(keys), _ALGORITHMS)
        CodeIDToken(token.claims, token.header, wanted, context).validate(leeway=_LEEWAY_SECONDS)
    except (JoseError, KeyError, TypeError, ValueError) as error:
        raise UnauthorizedError(f"the provider's ID token is not valid ({error})") from None
    return token.claims
