"""Makes an ordinary job of a module and its inputs."""

import json
from collections.abc import Mapping
from importlib import resources
from typing import Any

from msgspec.structs import replace

from sandrun.accounts.principal import Principal
from sandrun.errors import BadRequestError
from sandrun.formats.manifest import Manifest, Network
from sandrun.jobs.allowance import Allowance
from sandrun.jobs.intake import Intake
from sandrun.jobs.record import Record
from sandrun.modules.attendant import KIND
from sandrun.modules.definition import Definition, seconds_of, values_for, without_secrets
from sandrun.modules.diary import Diary, Run
from sandrun.modules.registry import REQUIREMENTS, Registry
from sandrun.modules.uploads import Uploads
from sandrun.network.upstream import Route
from sandrun.sandbox.protocol import BROWSER_TASKS, TASKS
from sandrun.sdk._start import FOLDER

_LIBRARIES = {"proxy": "httpx", "browser": "playwright"}


def _sdk_files() -> dict[str, bytes]:
    sources = (
        file for file in resources.files("sandrun.sdk").iterdir() if file.name.endswith(".py")
    )
    return {f"{FOLDER}/sandrun/sdk/{file.name}": file.read_bytes() for file in sources} | {
        f"{FOLDER}/sandrun/__init__.py": b"",
        f"{FOLDER}/start.py": b"from sandrun.sdk._start import main\n\nmain()\n",
    }


class Runs:
    def __init__(
        self,
        intake: Intake,
        registry: Registry,
        diary: Diary,
        uploads: Uploads,
        allowance: Allowance,
        grace_seconds: float,
    ) -> None:
        self.cpu_seconds = allowance.ceiling.cpu_seconds
        self._intake = intake
        self._registry = registry
        self._diary = diary
        self._uploads = uploads
        self._allowance = allowance
        self._grace_seconds = grace_seconds
        self._sdk = _sdk_files()

    async def start(
        self,
        principal: Principal,
        module_id: str,
        inputs: Mapping[str, Any],
        settings: Mapping[str, Any],
        max_duration: str | None = None,
        cpu_seconds: float | None = None,
    ) -> Record:
        definition = self._registry.get(module_id).definition
        archive, seconds = self._registry.archive(module_id), self._seconds(max_duration)
        inputs = values_for(definition.inputs, inputs, "input")
        settings = values_for(definition.settings, settings, "setting")
        uploads = self._uploads.named_in(principal.owner, [inputs, settings])
        order = {"entrypoint": definition.entrypoint, "inputs": inputs, "settings": settings}
        # With these among its files, the job's hash covers the uploads too.
        order["uploads"] = {upload.path: upload.sha256 for upload in uploads}
        files = self._sdk | {f"{FOLDER}/run.json": json.dumps(order, sort_keys=True).encode()}
        needs = [f"-r ../{REQUIREMENTS}"] * definition.has_requirements
        needs += [_LIBRARIES[capability] for capability in definition.capabilities]
        files[f"{FOLDER}/{REQUIREMENTS}"] = "\n".join(needs).encode()
        manifest = replace(self._manifest(definition, seconds), cpu_seconds=cpu_seconds)

        def along(record: Record) -> None:
            shown_inputs = without_secrets(definition.inputs, inputs)
            shown_settings = without_secrets(definition.settings, settings)
            self._diary.runs.add(
                Run(
                    id=record.id,
                    module_id=module_id,
                    inputs=shown_inputs,
                    settings=shown_settings,
                    max_duration=max_duration,
                    seconds=seconds,
                )
            )
            self._uploads.attach(record.id, uploads)

        with self._intake.draft(principal, None, self._allowance) as draft:
            job = await self._intake.in_thread(lambda: draft.from_files(manifest, files, archive))
            return self._intake.accept(
                principal,
                None,
                draft,
                job,
                along,
                entrypoint=f"{module_id}/{definition.entrypoint}",
                companion=KIND,
                attached=bool(uploads),
                tasks=BROWSER_TASKS if "browser" in definition.capabilities else TASKS,
                route=Route(),
            )

    def _seconds(self, max_duration: str | None) -> float:
        most = self._allowance.ceiling.timeout - self._grace_seconds
        if (seconds := seconds_of(max_duration) if max_duration else most) > most + 0.001:
            raise BadRequestError(
                f"max_duration is {seconds:.10g} s, but module_timeout is {most:.10g} s",
                field="max_duration",
            )
        return seconds

    def _manifest(self, definition: Definition, seconds: float) -> Manifest:
        online = definition.capabilities and self._allowance.hosts
        if definition.capabilities and not online:
            raise BadRequestError(
                "the module needs a network, but authenticated_network_allow is empty"
            )
        return Manifest(
            entrypoint=f"{FOLDER}/start.py",
            env={"SANDRUN_CAPABILITIES": " ".join(definition.capabilities)},
            # The attendant stops it first.
            timeout=min(seconds + self._grace_seconds, self._allowance.ceiling.timeout),
            requirements=f"{FOLDER}/{REQUIREMENTS}",
            network=Network(list(self._allowance.hosts)) if online else None,
        )
