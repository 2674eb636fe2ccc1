"""A forked job gives the same output, exit code and files as `python3 main.py` on the host."""

import hashlib
import subprocess
import textwrap

import pytest

from tests.harness import default_runtime
from tests.sandbox import programs_at_exit, programs_at_start

PROGRAMS = programs_at_start.PROGRAMS | programs_at_exit.PROGRAMS
ARGUMENTS = ["one", "two words", "--flag", "é"]
STDIN = "first line\nsecond line\n"


@pytest.fixture(scope="module")
def runtime():
    return default_runtime()


def run_bare(runtime, files, entrypoint, folder):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    bare = subprocess.run(
        [runtime.python, entrypoint, *ARGUMENTS],
        cwd=folder,
        env=runtime.variables | {"GREETING": "hello"},
        input=STDIN.encode(),
        capture_output=True,
    )
    made = {
        str(path.relative_to(folder)): path.read_bytes()
        for path in folder.rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    return {
        "stdout": bare.stdout.decode(errors="replace").replace(str(folder), "/work"),
        "stderr": bare.stderr.decode(errors="replace").replace(str(folder), "/work"),
        "exit_code": bare.returncode if bare.returncode >= 0 else 128 - bare.returncode,
        "files": {
            name: hashlib.sha256(content).hexdigest()
            for name, content in made.items()
            if name not in files or content != files[name].encode()
        },
    }


def test_there_are_enough_programs():
    assert len(PROGRAMS) == len(programs_at_start.PROGRAMS) + len(programs_at_exit.PROGRAMS) >= 40


@pytest.mark.parametrize("name", PROGRAMS)
def test_forked_job_equals_bare_run(service, runtime, tmp_path, name):
    program = PROGRAMS[name] if isinstance(PROGRAMS[name], dict) else {"main.py": PROGRAMS[name]}
    files = {path: textwrap.dedent(text).lstrip("\n") for path, text in program.items()}
    entrypoint = next(iter(files))
    job = service.run(
        files=files, entrypoint=entrypoint, args=ARGUMENTS, stdin=STDIN, env={"GREETING": "hello"}
    )
    forked = {
        "stdout": job["stdout"],
        "stderr": job["stderr"],
        "exit_code": job["execution_metadata"]["exit_code"],
        "files": {path: file["sha256_hash"] for path, file in job["output_files"].items()},
    }
    assert forked == run_bare(runtime, files, entrypoint, tmp_path)
