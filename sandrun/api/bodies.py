"""Reads requests' bodies. An upload goes straight to its spool, by no other file."""

from collections.abc import AsyncIterator, Callable
from typing import Any

from msgspec import UNSET, Struct
from msgspec.structs import asdict, fields
from multipart import MultipartError, MultipartSegment, PushMultipartParser
from quart import request

from sandrun.api.connection import request_body
from sandrun.config import MB
from sandrun.documents import S, check_depth, convert, decode_json
from sandrun.errors import BadRequestError, TooLargeError, did_you_mean
from sandrun.formats.manifest import MANIFEST_BYTES, check_manifest_size
from sandrun.formats.tree import FILES, UPLOAD_BYTES, too_large, too_many
from sandrun.jobs.submission import Draft, Part
from sandrun.storage.spool import Writer

JSON_BYTES = 16 * MB
_FORM_BYTES = UPLOAD_BYTES + MANIFEST_BYTES + 4 * MB  # with the headers of its parts
_FIELDS = ("files", "manifest")
FORM = "multipart/form-data"
_EXAMPLE = 'For example: curl -F files=@job.tar.gz -F \'manifest={"entrypoint": "main.py"}\' URL'


async def _at_most(size: int, refusal: TooLargeError) -> AsyncIterator[bytes]:
    if (request.content_length or 0) > size:
        raise refusal
    async for chunk in request_body():
        if (size := size - len(chunk)) < 0:
            raise refusal
        yield chunk


async def read_json() -> bytes:
    """Takes any content type but a form, because `curl -d` labels its data wrongly."""
    if request.mimetype == FORM:
        raise BadRequestError("/run takes JSON; send a form to /submit?wait=SECONDS")
    refusal = TooLargeError(
        f"the request is over the limit of {JSON_BYTES // MB} MB; upload larger files to /submit"
    )
    return b"".join([chunk async for chunk in _at_most(JSON_BYTES, refusal)])


async def read_bytes(most_mb: float) -> bytes:
    refusal = TooLargeError(f"the request is over the limit of {most_mb:g} MB")
    return b"".join([chunk async for chunk in _at_most(int(most_mb * MB), refusal)])


async def read_object(most_mb: float = 1) -> dict[str, Any]:
    """An empty body counts as an empty object."""
    body = await read_bytes(most_mb)
    check_depth(found := decode_json(body or b"{}", "the request"), "the request")
    return found


async def read_document(kind: type[S], most_mb: float = 1) -> S:
    return convert(await read_object(most_mb), kind, "field")


async def read_changes(kind: type[Struct]) -> dict[str, Any]:
    """The fields that were given. Null counts only for those whose default is UNSET."""
    values = asdict(await read_document(kind))
    return {
        field.name: values[field.name]
        for field in fields(kind)
        if values[field.name] is not (UNSET if field.default is UNSET else None)
    }


class Form:
    def __init__(self, draft: Draft, upload: Writer) -> None:
        self.parts: list[Part] = []
        self.manifest: bytearray | None = None
        self._draft = draft
        self._upload = upload
        self._filling: Part | bytearray = bytearray()

    def begin(self, segment: MultipartSegment) -> None:
        name = (segment.name or "").removesuffix("[]")
        if name == "manifest":
            if self.manifest is not None:
                raise BadRequestError("the form has two manifests")
            self._filling = self.manifest = bytearray()
        elif name == "files":
            if len(self.parts) == FILES:
                raise too_many("files")
            self._filling = Part(segment.filename or "", self._upload.size)
            self.parts.append(self._filling)
        else:
            hint = did_you_mean(name, _FIELDS)
            raise BadRequestError(f"unknown form field {name[:100]}{hint}", details=_EXAMPLE)

    def add(self, data: bytes) -> None:
        if isinstance(self._filling, bytearray):
            self._filling += data
            check_manifest_size(len(self._filling), "the manifest")
            return
        if self._upload.size + len(data) > UPLOAD_BYTES:
            raise too_large()
        self._draft.spool.check_room()
        self._upload.write(data)
        self._filling.size += len(data)


async def read_parts(
    begin: Callable[[MultipartSegment], None],
    add: Callable[[bytes], None],
    most: int,
    refusal: TooLargeError,
) -> None:
    """Passes on a form's parts as they arrive."""
    boundary = request.mimetype_params.get("boundary")
    if request.mimetype != FORM or not boundary:
        raise BadRequestError(f"this takes {FORM}, with a boundary")
    try:
        with PushMultipartParser(boundary) as parser:
            async for chunk in _at_most(most, refusal):
                for event in () if parser.closed else parser.parse(chunk):
                    if isinstance(event, MultipartSegment):
                        begin(event)
                    elif event:
                        add(bytes(event))
    except MultipartError as error:
        raise BadRequestError(f"the form is malformed: {error}") from None


async def read_form(draft: Draft) -> tuple[list[Part], bytes | None]:
    """Returns the files, which lie in the draft's `upload`, and the manifest's text."""
    if request.mimetype != FORM:
        raise BadRequestError(f"/submit takes {FORM}; JSON goes to /run", details=_EXAMPLE)
    with draft.spool.writer(draft.id, "upload") as upload:
        form = Form(draft, upload)
        await read_parts(form.begin, form.add, _FORM_BYTES, too_large())
    # A browser sends an empty part for a file input, or a text area, that was left empty.
    parts = [part for part in form.parts if part.name or part.size]
    if not parts:
        raise BadRequestError("the form has no files", details=_EXAMPLE)
    return parts, bytes(form.manifest) if form.manifest else None
