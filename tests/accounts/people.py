"""Credentials of every kind for a running service."""

import base64
import hmac
import json
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from pathlib import Path

import httpx

from sandrun.accounts.principal import Principal
from sandrun.accounts.tokens import Widgets
from sandrun.accounts.vault import Vault
from tests.harness import ADMIN, NO_QUOTAS, free_port, until

SECRET = "a secret of the issuer"
SETTINGS = NO_QUOTAS | {
    "signed_token_secret": SECRET,
    "break_glass": True,
    "bootstrap_user": "root",
    "bootstrap_password": "pässword",
    "variables": {"no_proxy": "127.0.0.1"},
}
KEYS = "/api/v1/admin/api-keys"


@contextmanager
def identity_provider():
    """Yields the address of oidc-provider-mock."""
    url = f"http://127.0.0.1:{(port := free_port())}"
    command = [sys.executable, "-m", "oidc_provider_mock", "--port", str(port)]
    command += ["--require-nonce", "true", "--require-registration", "true"]

    def answers():
        try:
            return httpx.get(url, trust_env=False)
        except httpx.ConnectError:
            return process.poll() is not None

    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            until(answers)
            yield url
        finally:
            process.terminate()


def register(service, issuer):
    """The fields of a provider at which the service is a client."""
    wish = {"redirect_uris": [f"{service.url}/auth/callback"]}
    client = httpx.post(f"{issuer}/oauth2/clients", json=wish, trust_env=False).json()
    return {"name": "Mock", "issuer": issuer} | {
        k: client[k] for k in ("client_id", "client_secret")
    }


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def signed(secret=SECRET, **claims):
    claims = {"sub": 5, "scope": "jobs:read jobs:write", "exp": time.time() + 86_400} | claims
    payload = base64.urlsafe_b64encode(json.dumps(claims).encode()).rstrip(b"=")
    signature = base64.urlsafe_b64encode(hmac.digest(secret.encode(), payload, "sha256"))
    return (payload + b"." + signature.rstrip(b"=")).decode()


class People:
    def __init__(self, service, issuer=None):
        self.service = service
        self.issuer = issuer
        self.state = Path(service.settings["state_dir"])
        if issuer:
            self.idp = register(service, issuer)
            self.idp_id = self.admin("POST", "/api/admin/idps", **self.idp)["id"]

    def admin(self, method, path, /, **fields):
        response = self.service.http.request(method, path, json=fields or None, headers=ADMIN)
        assert response.is_success, response.text
        return response.json()

    def key(self, *scopes, **fields):
        return self.admin("POST", KEYS, name="test", scopes=scopes, **fields)

    def approach(self, browser, subject):
        """Returns the address to which the provider sends a browser back."""
        there = browser.get("/auth/login", params={"idp": self.idp_id}).headers["Location"]
        return browser.post(there, data={"sub": subject}).headers["Location"]

    def session(self, subject, **claims):
        """Signs in, and returns the header with the cookie."""
        httpx.put(f"{self.issuer}/users/{subject}", json=claims, trust_env=False)
        with self.service.client() as browser:
            back = browser.get(self.approach(browser, subject))
            assert (back.status_code, back.headers.get("Location")) == (302, "/"), back.text
            return {"Cookie": f"se_session={browser.cookies['se_session']}"}

    def token(self, session, **fields):
        minted = self.service.http.post(
            "/api/user/tokens", json={"name": "test"} | fields, headers=session
        )
        assert minted.status_code == 201, minted.text
        return minted.json()

    def widget(self, scopes, age=0):
        giver = Principal("key:of-a-widget", "key", frozenset(scopes))
        return Widgets(Vault(self.state / "secret.key")).mint(
            giver, "bot", scopes, time.time() - age
        )

    def me(self, credential):
        return self.service.http.get("/auth/me", headers=credential)

    def sql(self, statement, *values):
        """Stands in for the passing of days."""
        with closing(sqlite3.connect(self.state / "data/state.sqlite")) as database, database:
            return database.execute(statement, values).fetchall()
