"""Files for modules to read."""

from typing import Self

from msgspec import Struct
from multipart import MultipartSegment
from quart import Response

from sandrun.api.bodies import FORM, read_parts
from sandrun.api.context import caller, services
from sandrun.api.replies import reply
from sandrun.api.routes import Binary, Resource
from sandrun.api.shapes import Outcome
from sandrun.config import MB
from sandrun.errors import BadRequestError, TooLargeError
from sandrun.modules.uploads import Arrival, Upload

resource = Resource("Uploads")

_ONE_FILE = "the form must have one field, named file; with curl, write -F file=@FILE"


class FileForm(Struct):
    file: Binary


class UploadInfo(Struct):
    upload_id: str
    path: str
    filename: str
    size_bytes: int
    sha256: str
    mime_type: str
    created_at: int
    expires_at: int

    @classmethod
    def of(cls, own: Upload) -> Self:
        times = (int(own.created_at), int(own.expires_at))
        return cls(own.id, own.path, own.filename, own.size, own.sha256, own.mime_type, *times)


async def _fill(arrival: Arrival) -> None:
    parts: list[MultipartSegment] = []

    def begin(part: MultipartSegment) -> None:
        if parts or part.name != "file":
            raise BadRequestError(_ONE_FILE)
        parts.append(part)
        arrival.filename, arrival.mime_type = part.filename or "", part.content_type or ""

    most = services().settings.uploads_max_bytes
    refusal = TooLargeError(f"the file is over the limit of {most:,} bytes")
    await read_parts(begin, arrival.write, most + MB, refusal)
    if not parts:
        raise BadRequestError(_ONE_FILE)


@resource.route(
    "POST",
    "/uploads",
    scope="uploads:write",
    body={FORM: FileForm},
    answer=UploadInfo,
    errors=[408, 413, 503],
)
async def upload_file() -> Response:
    """Store a file. Given as an input, its `path` is readable in that job of the same owner."""
    return reply(UploadInfo.of(await services().modules.uploads.receive(caller(), _fill)))


@resource.route(
    "GET", "/uploads/<upload_id>", scope="uploads:read", answer=UploadInfo, errors=[404]
)
async def describe_upload(upload_id: str) -> Response:
    """An upload, without its content."""
    return reply(UploadInfo.of(services().modules.uploads.get(caller(), upload_id)))


@resource.route(
    "DELETE", "/uploads/<upload_id>", scope="uploads:write", answer=Outcome, errors=[404]
)
async def delete_upload(upload_id: str) -> Response:
    """Delete an upload, if it is still there. A job that has it keeps it to its end."""
    uploads = services().modules.uploads
    if upload := uploads.table.find("id = ?", upload_id):
        if not caller().may_see(upload.owner):
            raise uploads.table.missing()
        uploads.remove(upload)
    return reply(Outcome("deleted"))
