"""A job as one JSON document: a manifest's fields, plus `code` or `files`."""

import msgspec
from msgspec import Raw, Struct

from sandrun.documents import convert, decode_json, decode_text
from sandrun.errors import BadRequestError
from sandrun.formats.manifest import MANIFEST_BYTES, Manifest, check_manifest_size, manifest_of
from sandrun.formats.tree import FILES, too_many

_NAME = "the request"


class Inline(Struct):
    code: str | None = None
    files: dict[str, str] | None = None


class _Bulk(Struct):
    """The fields that may be large, not yet decoded."""

    code: Raw = Raw(b"null")
    stdin: Raw = Raw(b"null")
    files: Raw = Raw(b"null")


def decode_request(body: bytes) -> tuple[Inline, Manifest | None]:
    """The manifest is None if no field of it is given, so that a job.json in `files` counts."""
    if len(body) > MANIFEST_BYTES:
        _check_bulk(decode_text(body, _NAME).encode())
    fields = decode_json(body, _NAME)
    own = {key: fields.pop(key) for key in Inline.__struct_fields__ if key in fields}
    manifest = manifest_of(fields, also=Inline.__struct_fields__) if fields else None
    inline = convert(own, Inline, "field")
    if inline.code is None and inline.files is None:
        raise BadRequestError('give the program as "code", or as "files": {path: text}')
    return inline, manifest


def _check_bulk(body: bytes) -> None:
    """Millions of tiny values would take thirty times their size once decoded. Text doesn't."""
    try:
        bulk = msgspec.json.decode(body, type=_Bulk)
        check_manifest_size(
            len(body) - sum(map(len, msgspec.structs.astuple(bulk))), "the manifest"
        )
        quotes = bytes(bulk.files).replace(b"\\\\", b"").replace(b'\\"', b"").count(b'"')
        if quotes > 4 * FILES:
            raise too_many("files")
        for text in (bulk.code, bulk.stdin):
            msgspec.json.decode(text, type=str | None)
        msgspec.json.decode(bulk.files, type=dict[str, str] | None)
    except msgspec.ValidationError:
        raise BadRequestError(
            f"{_NAME} must be a JSON object in which code, stdin and each of files are text"
        ) from None
    except (msgspec.DecodeError, RecursionError) as error:
        raise BadRequestError(f"{_NAME} is not valid JSON: {error}") from None
