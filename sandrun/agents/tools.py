"""What a model can do. It reads the docstrings of the structs, so they are short."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from itertools import islice
from typing import Annotated, Any

import msgspec
import trio
from msgspec import Meta, Struct

from sandrun.agents.bots import Bot, Bots, ToolName
from sandrun.agents.transcript import Message, Object
from sandrun.agents.turn import Turn
from sandrun.agents.workshop import Workshop
from sandrun.agents.workspace import File
from sandrun.environments.catalogue import PYTHON, Catalogue
from sandrun.errors import BadRequestError, NotFoundError, UnavailableError
from sandrun.formats.manifest import manifest_of
from sandrun.jobs.allowance import Allowance
from sandrun.jobs.service import Jobs
from sandrun.modules.diary import status_of
from sandrun.modules.service import Modules

RESULT_CHARACTERS = 16_000
_PAGE = 12_000
_LISTED = 200


class RunCode(Struct):
    """Run code in a sandbox, in the workspace. Its files stay, its variables don't."""

    code: str
    language: str = PYTHON
    environment: Annotated[str, Meta(description="ml-basic has pandas and Matplotlib")] = ""
    requirements: Annotated[str, Meta(description="A file to install")] = ""


class ReadFile(Struct):
    """Read a text file of the workspace."""

    path: str
    offset: Annotated[int, Meta(ge=0)] = 0


class WriteFile(Struct):
    """Write a text file in the workspace."""

    path: str
    content: str


class ListFiles(Struct):
    """List the workspace's files."""


class RunModule(Struct):
    """Run a module, and get its results."""

    module_id: str
    inputs: dict[str, Any] = {}


class AskBot(Struct):
    """Hand a question to another bot, which shares the workspace."""

    bot_id: str
    question: str


ARGUMENTS: dict[ToolName, type[Struct]] = {
    "run_code": RunCode,
    "read_file": ReadFile,
    "write_file": WriteFile,
    "list_files": ListFiles,
    "run_module": RunModule,
    "ask_bot": AskBot,
}
Delegate = Callable[[Turn, Bot, str], Awaitable[str]]


class Tools:
    def __init__(
        self,
        workshop: Workshop,
        allowance: Allowance,
        catalogue: Catalogue,
        jobs: Jobs,
        modules: Modules,
        bots: Bots,
    ) -> None:
        self._workshop = workshop
        self._allowance = allowance
        self._catalogue = catalogue
        self._jobs = jobs
        self._modules = modules
        self._bots = bots

    def describe(self, name: ToolName, bot: Bot) -> Object:
        kind = ARGUMENTS[name]
        schema = msgspec.json.schema(kind)["$defs"][kind.__name__]
        del schema["title"]
        description = schema.pop("description") + self._choices(name, bot)
        function = {"name": name, "description": description, "parameters": schema}
        return {"type": "function", "function": function}

    def _choices(self, name: ToolName, bot: Bot) -> str:
        choices: dict[str, object]
        if name == "ask_bot":
            choices = {b.id: b.name for b in self._bots.by_id().values() if b.id != bot.id}
        elif name == "run_module":
            choices = {
                each.id: {"does": each.description, "inputs": {v.id: v.type for v in each.inputs}}
                for each in (module.definition for module in self._modules.registry.all())
            }
        else:
            return ""
        return f" There are: {msgspec.json.encode(choices).decode()}"

    async def use(self, turn: Turn, bot: Bot, asked: Struct, delegate: Delegate) -> Message:
        """Raises a SandrunError where the model should be told of one."""
        match asked:
            case RunCode():
                return await self._run_code(turn, bot, asked)
            case ReadFile(path, offset):
                return Message("tool", _page(turn.workspace.read(path), offset))
            case WriteFile(path, content):
                return await _write(turn, path, content)
            case RunModule():
                return await self._run_module(turn, asked)
            case AskBot(bot_id, question):
                return Message("tool", await delegate(turn, self._bots.get(bot_id), question))
        sizes = turn.workspace.sizes()
        return Message("tool", _listing([f"{p} ({n} bytes)" for p, n in sizes.items()]) or "None.")

    async def _run_code(self, turn: Turn, bot: Bot, asked: RunCode) -> Message:
        toolchain = self._catalogue.toolchain(asked.language)
        # A compiler may insist on the name. A script shouldn't hide the workspace's own.
        name = "_" * (toolchain.language.compile is None) + toolchain.language.main
        chosen = {"environment": asked.environment, "requirements": asked.requirements}
        fields = bot.manifest | {key: value for key, value in chosen.items() if value}
        manifest = manifest_of(fields | {"entrypoint": name, "interpreter": toolchain.name})
        work = await self._workshop.run(
            turn, manifest, {name: asked.code.encode()}, self._allowance, 1 << 20
        )
        record = work.record
        before = [step.output for step in (record.install, record.compile) if step]
        parts = [*before * (record.status == "failed"), work.stdout, work.stderr, *work.faults]
        parts += [f"Files written:\n{_listing(work.files)}"] * bool(work.files)
        return Message(
            "tool",
            "\n".join(part.rstrip() for part in parts if part.strip()) or "It printed nothing.",
            failed=record.status == "failed",
            job_id=record.id,
            files=work.files[:_LISTED],
        )

    async def _run_module(self, turn: Turn, asked: RunModule) -> Message:
        modules = self._modules
        seconds = self._workshop.cpu_seconds(turn, modules.runs.cpu_seconds)
        record = await modules.runs.start(
            turn.principal, asked.module_id, asked.inputs, {}, cpu_seconds=seconds
        )
        try:
            await self._jobs.wait(record.id, float("inf"))
        finally:
            with trio.CancelScope(shield=True), suppress(NotFoundError):
                self._workshop.charge(turn, record := await self._jobs.stop(record.id))
        if record.ending is None:
            raise UnavailableError("the service is shutting down")
        lines, room = [], RESULT_CHARACTERS
        for _, _, data in islice(modules.diary.results(record.id), _LISTED):
            lines.append(bytes(data).decode())
            if (room := room - len(data)) < 0:
                break
        total, status = modules.diary.count("results", record.id), status_of(record)
        cause = modules.diary.runs.get(record.id).failure or record.error or ""
        summary = f"It {status}, with {total} results. {cause}".strip()
        failed = status != "completed"
        return Message("tool", "\n".join([*lines, summary]), failed=failed, job_id=record.id)


async def _write(turn: Turn, path: str, content: str) -> Message:
    file = File(path, content.encode(), content.startswith("#!"))
    with suppress(NotFoundError):
        file = turn.workspace.read(path)._replace(content=file.content)
    await turn.workspace.write([file])
    path = turn.workspace.read(path).path
    return Message("tool", f"Wrote {len(file.content)} bytes to {path}.", files=[path])


def _page(file: File, offset: int) -> str:
    if b"\0" in file.content[:4096]:
        raise BadRequestError(f"{file.path} is not text; read it with code")
    text, end = file.content.decode(errors="replace"), offset + _PAGE
    more = f"\n[{len(text)} characters in all; go on at offset {end}]" * (len(text) > end)
    return text[offset:end] + more


def _listing(lines: list[str]) -> str:
    more = [f"and {len(lines) - _LISTED} more"] * (len(lines) > _LISTED)
    return "\n".join(lines[:_LISTED] + more)
