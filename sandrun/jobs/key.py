"""The worker's Ed25519 key. Its public half, in base64, is the worker's id."""

import base64
from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from sandrun.errors import SetupError
from sandrun.storage.private import write_once


class WorkerKey:
    def __init__(self, key: Ed25519PrivateKey) -> None:
        self.worker_id = base64.b64encode(key.public_key().public_bytes_raw()).decode()
        self.sign = key.sign


def load_key(path: Path) -> WorkerKey:
    try:
        key = serialization.load_pem_private_key(path.read_bytes(), password=None)
    except OSError as error:
        raise SetupError(
            f"cannot read the worker key {path}: {error.strerror}; "
            f"`sandrun --generate-key --worker-key {path}` makes one"
        ) from None
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, Ed25519PrivateKey):
        raise SetupError(f"{path} is not an Ed25519 private key in PEM, without a password")
    return WorkerKey(key)


def generate_key(path: Path) -> WorkerKey:
    """Never replaces a key, and never leaves half of one."""
    key = Ed25519PrivateKey.generate()
    pem = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    try:
        write_once(path, pem)
    except FileExistsError:
        raise SetupError(f"{path} exists; move it away first if you want a new identity") from None
    except OSError as error:
        raise SetupError(f"cannot write the worker key {path}: {error.strerror}") from None
    return WorkerKey(key)
