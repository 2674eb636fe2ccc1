"""The frame of a receipt: an in-toto Statement in a DSSE envelope. See docs/receipts.md."""

from typing import Generic, TypeVar

from msgspec import Struct

P = TypeVar("P")

PAYLOAD_TYPE = "application/vnd.in-toto+json"
STATEMENT_TYPE = "https://in-toto.io/Statement/v1"
PREDICATE_TYPE = "urn:sandrun:receipt:v1"
OUTPUTS = "outputs/"


class Signature(Struct):
    keyid: str
    sig: str


class Envelope(Struct, rename="camel"):
    payload_type: str
    payload: str
    signatures: list[Signature]


class Subject(Struct):
    name: str
    digest: dict[str, str]


class Statement(Struct, Generic[P], rename={"type": "_type", "predicate_type": "predicateType"}):
    type: str
    subject: list[Subject]
    predicate_type: str
    predicate: P


def signed_bytes(payload: bytes) -> bytes:
    """DSSE's pre-authentication encoding."""
    kind = PAYLOAD_TYPE.encode()
    return b"DSSEv1 %d %b %d %b" % (len(kind), kind, len(payload), payload)
