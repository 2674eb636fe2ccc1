"""The files that people write, as their editors save them."""

import json

import pytest

from sandrun.agents.roster import read_roster
from sandrun.config.loading import load_settings
from sandrun.environments.packages.recipe import read_requirements
from sandrun.errors import SandrunError
from sandrun.formats.manifest import decode_manifest
from sandrun.modules.definition import read_definition
from sandrun.modules.sources import read_sources
from sandrun.pool.members import read_listings


def as_json(document):
    return json.dumps(document, indent=2, ensure_ascii=False) + "\n"


FILES = {
    "job.json": (
        as_json({"entrypoint": "café.py"}),
        lambda f: decode_manifest(f.read_bytes(), f.name),
    ),
    "requirements.txt": (
        "# café\nrich>=13 \\\n  ; os_name == 'posix'\nclick\n",
        lambda f: read_requirements(f.name, {f.name: f.read_bytes()}.get),
    ),
    "module.json": (
        as_json({"id": "a", "name": "Café", "version": "1"}),
        lambda f: read_definition(f.read_bytes()),
    ),
    "modules.yaml": ("module_sources:\n  - repo: http://a/b\n    modules: [café]\n", read_sources),
    "workers.json": (
        as_json([{"worker_id": "A" * 43 + "=", "endpoint": "http://café"}]),
        read_listings,
    ),
    "sandrun.toml": (
        '# Ports\nport = 1\nstate_dir = "/café"\n',
        lambda f: load_settings(f, {}, {}),
    ),
    "agents.toml": ('[commands.a]\ncommand = ["café"]\n', lambda f: read_roster(str(f))),
}


def read(folder, name, encoding="utf-8", line_end="\n"):
    text, reader = FILES[name]
    (folder / name).write_bytes(text.replace("\n", line_end).encode(encoding))
    return reader(folder / name)


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_gives_the_clean_files_result(tmp_path, name, encoding):
    assert read(tmp_path, name, encoding, "\r\n") == read(tmp_path, name)


@pytest.mark.parametrize("name", FILES)
def test_legacy_code_page_is_named_and_not_guessed(tmp_path, name):
    with pytest.raises(SandrunError, match=f"{name}.* line .*save it as UTF-8"):
        read(tmp_path, name, "cp1252")
