"""The host's own secret, and what is derived from it."""

import base64
import hashlib
import hmac
import secrets
from pathlib import Path
from typing import Literal

from cryptography.fernet import Fernet, InvalidToken

from sandrun.errors import SetupError
from sandrun.storage.private import write_once

Purpose = Literal["client secret", "login", "webhook", "widget token"]
_BYTES = 32


def digest(credential: str) -> str:
    """What is stored of a key or a session. They are random, so a fast hash will do."""
    return hashlib.sha256(credential.encode(errors="replace")).hexdigest()


def same(one: str, other: str) -> bool:
    """In a time that tells nothing of either, not even its length."""
    return hmac.compare_digest(digest(one), digest(other))


class Vault:
    def __init__(self, path: Path) -> None:
        """Makes the secret at the first start. Raises SetupError."""
        try:
            if not path.exists():
                write_once(path, secrets.token_hex(_BYTES).encode() + b"\n")
            self._secret = bytes.fromhex(path.read_text())
        except OSError as error:
            raise SetupError(f"cannot use {path}: {error.strerror}; check state_dir") from None
        except ValueError:
            self._secret = b""
        if len(self._secret) != _BYTES:
            raise SetupError(f"{path} is damaged; restore it, or remove it to have a new one made")

    def key(self, purpose: Purpose) -> bytes:
        return hmac.digest(self._secret, purpose.encode(), "sha256")

    def _cipher(self, purpose: Purpose) -> Fernet:
        return Fernet(base64.urlsafe_b64encode(self.key(purpose)))

    def seal(self, purpose: Purpose, plain: bytes) -> str:
        return self._cipher(purpose).encrypt(plain).decode()

    def unseal(self, purpose: Purpose, sealed: str, seconds: int | None = None) -> bytes | None:
        """None if it was altered, or sealed more than `seconds` ago."""
        try:
            return self._cipher(purpose).decrypt(sealed, seconds)
        except (InvalidToken, ValueError):
            return None
