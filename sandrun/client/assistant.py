"""The MCP server, through which an assistant runs code and sees what came of it."""

import base64
import mimetypes
from collections.abc import Iterator
from contextlib import suppress
from typing import Annotated, Any

import anyio
from anyio.to_thread import run_sync
from mcp.server.mcpserver import MCPServer
from mcp.server.mcpserver.exceptions import ToolError
from mcp.types import CallToolResult, ContentBlock, ImageContent, TextContent
from pydantic import Field

from sandrun import __version__
from sandrun.client import summary
from sandrun.client.remote import Remote
from sandrun.client.upload import Upload
from sandrun.config import MB
from sandrun.errors import SandrunError

# An assistant's context is small, so only this much of a result is shown.
_TEXT_CHARACTERS = 20_000
_FILES_SHOWN, _FILES_NAMED = 8, 100
_IMAGE_BYTES, _TEXT_FILE_BYTES = 3 * MB, 8_000
_IMAGES = ("image/png", "image/jpeg", "image/gif", "image/webp")


def create_server(remote: Remote) -> MCPServer:
    server = MCPServer("sandrun", version=__version__, log_level="WARNING")

    @server.tool()
    async def run_code(
        code: Annotated[str, Field(description="The whole program")],
        language: Annotated[str, Field(description="One that list_environments names")] = "python3",
        environment: Annotated[
            str, Field(description="ml-basic has pandas and Matplotlib")
        ] = "default",
        packages: Annotated[list[str] | None, Field(description="To install from PyPI")] = None,
        files: Annotated[dict[str, str] | None, Field(description="Text files by path")] = None,
        stdin: str | None = None,
        args: list[str] | None = None,
        timeout: Annotated[float | None, Field(description="Seconds")] = None,  # noqa: ASYNC109
    ) -> CallToolResult:
        """Runs a program in a fresh sandbox without a network; nothing carries over between calls.

        Returns what it printed and the files that it wrote in its working directory. To see a plot,
        save it as a PNG file there.
        """
        fields: dict[str, Any] = {"interpreter": language, "environment": environment}
        fields |= {"stdin": stdin, "args": args, "timeout": timeout}
        try:
            job_id = await run_sync(_submit, remote, code, fields, files or {}, packages or [])
            try:
                return await run_sync(_result, remote, job_id, abandon_on_cancel=True)
            finally:  # also when the assistant has given up waiting
                with anyio.CancelScope(shield=True), suppress(SandrunError):
                    await run_sync(lambda: remote.stop(job_id, erase=True))
        except SandrunError as error:
            raise ToolError(str(error)) from None

    @server.tool()
    def list_environments() -> str:
        """Lists the languages that run_code takes, and the packages of each environment."""
        try:
            offered = remote.environments()
        except SandrunError as error:
            raise ToolError(str(error)) from None
        return "\n".join(
            [f"language {each['name']} {each['version'] or ''}" for each in offered["languages"]]
            + [
                f"environment {each['name']}: {', '.join(each['packages']) or 'no packages'}"
                for each in offered["details"]
            ]
        )

    return server


def _submit(
    remote: Remote, code: str, fields: dict[str, Any], files: dict[str, str], packages: list[str]
) -> str:
    with Upload(fields) as upload:
        remote.add_code(upload, code)
        for name, content in files.items():
            upload.add_file(name, content)
        if packages:
            upload.add_file("requirements.txt", "\n".join(packages))
            upload.fields["requirements"] = "requirements.txt"
        return str(remote.submit(upload)["job_id"])


def _result(remote: Remote, job_id: str) -> CallToolResult:
    job, logs = remote.result(job_id)
    texts = {"compiler": (job["compile"] or {}).get("output", "")} | logs
    parts = ["\n".join([summary.headline(job), *summary.remarks(job)])]
    parts += [f"{name}:\n{_shortened(text)}" for name, text in texts.items() if text]
    content = [_text("\n\n".join(parts)), *_files(remote, job)]
    return CallToolResult(content=content, is_error=job["status"] == "failed")


def _files(remote: Remote, job: summary.Job) -> Iterator[ContentBlock]:
    shown, others = 0, []
    for path, file in job["output_files"].items():
        kind, size = mimetypes.guess_type(f"/{path}")[0], file["size_bytes"]
        label = f"file {path} ({size:,} bytes)"
        if shown == _FILES_SHOWN or size > (_IMAGE_BYTES if kind in _IMAGES else _TEXT_FILE_BYTES):
            others.append(label)
            continue
        data = remote.read(job["job_id"], path)
        if kind in _IMAGES:
            yield _text(f"{label}:")
            yield ImageContent(type="image", data=base64.b64encode(data).decode(), mime_type=kind)
        elif b"\0" in data:
            others.append(label)
            continue
        else:
            yield _text(f"{label}:\n{data.decode(errors='replace')}")
        shown += 1
    if others:
        yield _text("\n".join([f"{len(others)} not shown:", *others[:_FILES_NAMED]]))


def _text(text: str) -> ContentBlock:
    return TextContent(type="text", text=text)


def _shortened(text: str) -> str:
    if (excess := len(text) - _TEXT_CHARACTERS) <= 0:
        return text
    half = _TEXT_CHARACTERS // 2
    return f"{text[:half]}\n[{excess:,} characters left out]\n{text[-half:]}"
