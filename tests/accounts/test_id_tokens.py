"""What the mock provider can't do: check PKCE, and issue ID tokens that are wrong."""

import base64
import hashlib
import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import pytest
from joserfc import jwt
from joserfc.jwk import OctKey, RSAKey

KEY, OTHER_KEY = (RSAKey.generate_key(parameters={"kid": "1"}) for _ in range(2))


class Provider(BaseHTTPRequestHandler):
    def do_GET(self):
        url = self.server.url
        self.answer(
            {"keys": [KEY.as_dict(private=False)]}
            if self.path == "/keys"
            else {
                "issuer": url,
                "authorization_endpoint": url,
                "token_endpoint": url,
                "jwks_uri": f"{url}/keys",
            }
        )

    def do_POST(self):
        self.server.form = dict(
            parse_qsl(self.rfile.read(int(self.headers["Content-Length"])).decode())
        )
        self.answer({"id_token": self.server.id_token})

    def answer(self, document):
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps(document).encode())

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def provider(people):
    with ThreadingHTTPServer(("127.0.0.1", 0), Provider) as server:
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.id = people.admin(
            "POST", "/api/admin/idps", name="Own", issuer=server.url, client_id="us"
        )["id"]
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        yield server
        server.shutdown()


def base64url(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def sign_in(
    http,
    provider,
    changes,
    sign=lambda claims: jwt.encode({"alg": "RS256", "kid": "1"}, claims, KEY),
):
    asked = dict(
        parse_qsl(urlsplit(http.get(f"/auth/login?idp={provider.id}").headers["Location"]).query)
    )
    now = int(time.time())
    claims = {
        "iss": provider.url,
        "sub": "1",
        "aud": "us",
        "iat": now,
        "exp": now + 60,
        "nonce": asked["nonce"],
    }
    provider.id_token = sign({k: v for k, v in (claims | changes).items() if v is not None})
    status = http.get("/auth/callback", params={"code": "c", "state": asked["state"]}).status_code
    assert (
        base64url(hashlib.sha256(provider.form["code_verifier"].encode()).digest())
        == asked["code_challenge"]
    )
    return status


@pytest.mark.parametrize("changes", [{}, {"aud": ["us"]}, {"aud": ["us", "them"], "azp": "us"}])
def test_sound_token_passes(http, provider, changes):
    assert sign_in(http, provider, changes) == 302


@pytest.mark.parametrize(
    "changes",
    [
        *({name: None} for name in ("iss", "sub", "aud", "exp", "nonce")),
        *({name: "other"} for name in ("iss", "aud", "nonce", "azp")),
        {"aud": "other", "azp": "us"},
        {"aud": [], "azp": "us"},
        {"exp": 1},
        {"sub": ""},
        {"sub": ["1"]},
    ],
    ids=str,
)
def test_wrong_claim_is_refused(http, provider, changes):
    assert sign_in(http, provider, changes) == 401


@pytest.mark.parametrize(
    "sign",
    [
        lambda claims: jwt.encode({"alg": "RS256", "kid": "1"}, claims, OTHER_KEY),
        lambda claims: jwt.encode(
            {"alg": "HS256", "kid": "1"}, claims, OctKey.import_key(KEY.as_dict()["n"])
        ),
        lambda claims: "".join(
            base64url(json.dumps(p).encode()) + "." for p in ({"alg": "none"}, claims)
        ),
        lambda _: "nonsense",
    ],
)
def test_wrong_signature_is_refused(http, provider, sign):
    assert sign_in(http, provider, {}, sign) == 401
