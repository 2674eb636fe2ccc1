"""Large files that wait on the disk for a module's job to read them."""

import errno
import hashlib
import mimetypes
import os
import re
import secrets
import shutil
from collections import Counter
from collections.abc import Awaitable, Callable, Container, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

from msgspec import Struct

from sandrun.accounts.principal import Principal
from sandrun.config import MB, Settings
from sandrun.errors import RateLimitError, TooLargeError, UnavailableError
from sandrun.sandbox import attachments
from sandrun.sandbox.runtime import UPLOADS
from sandrun.storage.database import Database
from sandrun.storage.table import Table

_FILES_OF_AN_OWNER, _AT_ONCE = 1000, 8
_SPARE_BYTES = 256 * MB
_ANY = "application/octet-stream"
_PATH = re.compile(rf"{UPLOADS}/([0-9a-f]{{32}})/.+")


class Upload(Struct):
    id: str
    owner: str
    filename: str
    size: int
    sha256: str
    mime_type: str
    created_at: float
    expires_at: float

    @property
    def path(self) -> str:
        """As a job sees it."""
        return f"{UPLOADS}/{self.id}/{self.filename}"


def _plain_name(given: str) -> str:
    name = "".join(filter(str.isprintable, re.split(r"[/\\]", given)[-1])).strip().lstrip(".")
    return name.encode()[-200:].decode(errors="ignore") or "upload.bin"


def _full() -> UnavailableError:
    return UnavailableError("the service's storage is full", 60)


class Arrival:
    """An upload that is still being written."""

    def __init__(self, file: BinaryIO, check: Callable[[int, int], None]) -> None:
        self.filename = self.mime_type = ""
        self.size = 0
        self.digest = hashlib.sha256()
        self._file = file
        self._check = check

    def write(self, data: bytes) -> None:
        self._check(self.size, len(data))
        self.size += len(data)
        self._file.write(data)
        self.digest.update(data)


class Uploads:
    def __init__(
        self, settings: Settings, database: Database, data: Path, now: Callable[[], float]
    ) -> None:
        self.table = Table(database, "uploads", Upload, "Upload")
        self._settings = settings
        self._now = now
        self._files, self._attached = data / "uploads", data / attachments.FOLDER
        self._arriving: dict[Arrival, str] = {}
        for folder in (self._files, self._attached):
            folder.mkdir(exist_ok=True)
        known = {upload.id for upload in self.table.select()}
        for leftover in set(os.listdir(self._files)) - known:
            (self._files / leftover).unlink()

    async def receive(
        self, principal: Principal, fill: Callable[[Arrival], Awaitable[None]]
    ) -> Upload:
        """If `fill` fails, nothing is left."""
        self._check_count(principal.owner)
        path = self._files / secrets.token_hex(16)
        try:
            with open(path, "xb") as file:  # noqa: ASYNC230
                arrival = Arrival(file, partial(self._check_room, principal))
                self._arriving[arrival] = principal.owner
                try:
                    await fill(arrival)
                    self._check_room(principal, 0, 0)
                finally:
                    del self._arriving[arrival]
            path.chmod(0o444)
            return self.table.add(self._describe(path.name, principal.owner, arrival))
        except BaseException as error:
            path.unlink(missing_ok=True)
            if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise _full() from None
            raise

    def _describe(self, upload_id: str, owner: str, arrival: Arrival) -> Upload:
        name, now, said = _plain_name(arrival.filename), self._now(), arrival.mime_type[:200]
        kind = (mimetypes.guess_type(name)[0] if said in ("", _ANY) else said) or _ANY
        expiry = now + 3600 * self._settings.uploads_ttl_hours
        return Upload(
            upload_id, owner, name, arrival.size, arrival.digest.hexdigest(), kind, now, expiry
        )

    def _stored(self, owner: str) -> tuple[int, float]:
        select = "SELECT count(*), total(size) FROM uploads WHERE owner = ?"
        count, size = self.table.database.query(select, owner)[0]
        return count, size

    def _check_count(self, owner: str) -> None:
        if Counter(self._arriving.values())[owner] >= _AT_ONCE:
            raise RateLimitError(f"Too many concurrent uploads ({_AT_ONCE})", 2)
        if self._stored(owner)[0] >= _FILES_OF_AN_OWNER:
            raise RateLimitError(f"You have {_FILES_OF_AN_OWNER} uploads; delete some", 3600)

    def _check_room(self, principal: Principal, had: int, more: int) -> None:
        """The quota and the disk are looked at once for each MB."""
        most, quota_mb = self._settings.uploads_max_bytes, self._settings.owner_uploads_mb
        if had + more > most:
            raise TooLargeError(f"the file is over the limit of {most:,} bytes")
        if had and had // MB == (had + more) // MB:
            return
        arriving = (each.size for each, owner in self._arriving.items() if owner == principal.owner)
        used = self._stored(principal.owner)[1] + sum(arriving) + more
        if used > quota_mb * MB and not principal.admin:
            raise TooLargeError(f"with it, your uploads would be over their quota of {quota_mb} MB")
        if shutil.disk_usage(self._files).free < _SPARE_BYTES:
            raise _full()

    def get(self, principal: Principal, upload_id: str) -> Upload:
        upload = self.table.find("id = ? AND expires_at > ?", upload_id, self._now())
        if upload is None or not principal.may_see(upload.owner):
            raise self.table.missing()
        return upload

    def remove(self, upload: Upload) -> None:
        self.table.remove_where("id = ?", upload.id)
        (self._files / upload.id).unlink(missing_ok=True)

    def expire(self) -> None:
        for upload in self.table.select("WHERE expires_at <= ?", self._now()):
            self.remove(upload)

    def named_in(self, owner: str, values: Iterable[object]) -> list[Upload]:
        """The owner's own, whose path is among the values. Any other path is just text."""
        found: dict[str, Upload] = {}
        pending = list(values)
        while pending:
            value = pending.pop()
            if isinstance(value, list | dict):
                pending += value.values() if isinstance(value, dict) else value
            elif isinstance(value, str) and (named := _PATH.fullmatch(value)):
                upload = self.table.find(
                    "id = ? AND owner = ? AND expires_at > ?", named[1], owner, self._now()
                )
                if upload is not None and upload.path == value:
                    found[upload.id] = upload
        return list(found.values())

    def attach(self, job_id: str, uploads: list[Upload]) -> None:
        """By hard links, so that the job has them even if they are deleted meanwhile."""
        try:
            for upload in uploads:
                (folder := self._attached / job_id / upload.id).mkdir(parents=True)
                os.link(self._files / upload.id, folder / upload.filename)
                for place in (folder, folder.parent):
                    place.chmod(0o755)
        except OSError as error:
            self.detach(job_id)
            if error.errno == errno.ENOENT:
                raise self.table.missing() from None
            raise UnavailableError(f"cannot attach the uploads: {error.strerror}", 60) from None

    def detach(self, job_id: str) -> None:
        for file in list((self._attached / job_id).glob("*/*")):
            file.unlink()
        with suppress(FileNotFoundError):
            for folder in [*(self._attached / job_id).iterdir(), self._attached / job_id]:
                folder.rmdir()

    def detach_all_but(self, job_ids: Container[str]) -> None:
        for name in os.listdir(self._attached):
            if name not in job_ids:
                self.detach(name)
