"""Ordinary programs run as they would anywhere."""

import shutil
from pathlib import Path

import pytest

from tests.harness import tar_of

POOL = """
    import multiprocessing
    def square(n):
        return n * n
    if __name__ == "__main__":
        with multiprocessing.get_context("{}").Pool(2) as pool:
            print(pool.map(square, range(4)))
"""
PYTHON = {
    "threads": (
        """
        from concurrent.futures import ThreadPoolExecutor
        print(sum(ThreadPoolExecutor(32).map(abs, range(100))))
        """,
        "4950",
    ),
    "fork": (POOL.format("fork"), "[0, 1, 4, 9]"),
    "spawn": (POOL.format("spawn"), "[0, 1, 4, 9]"),
    "forkserver": (POOL.format("forkserver"), "[0, 1, 4, 9]"),
    "shared memory": (
        """
        from multiprocessing import shared_memory
        block = shared_memory.SharedMemory(create=True, size=10)
        print(block.size)
        block.unlink()
        """,
        "10",
    ),
    "subprocess": (
        """
        import subprocess, sys
        print(subprocess.check_output([sys.executable, "-c", "print(6 * 7)"], text=True).strip())
        """,
        "42",
    ),
    "asyncio": (
        """
        import asyncio
        async def main():
            child = await asyncio.create_subprocess_exec("echo", "hi", stdout=-1)
            print(await child.stdout.read(), await child.wait(), await asyncio.to_thread(int))
        asyncio.run(main())
        """,
        r"b'hi\n' 0 0",
    ),
    "sqlite3": (
        """
        import sqlite3
        db = sqlite3.connect("data.db")
        db.executescript("PRAGMA journal_mode=WAL; CREATE TABLE t(n); INSERT INTO t VALUES (7)")
        print(db.execute("SELECT n FROM t").fetchall())
        """,
        "[(7,)]",
    ),
    "tempfile": (
        """
        import os, tempfile
        with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile(dir=folder) as file:
            print(os.path.dirname(folder), file.write(b"abc"))
        """,
        "/tmp 3",
    ),
    "user": (
        """
        import getpass, os, pathlib, pwd
        (pathlib.Path.home() / ".config").mkdir()
        print(getpass.getuser(), pwd.getpwuid(os.getuid()).pw_dir, pathlib.Path().owner())
        """,
        "sandbox /home/sandbox sandbox",
    ),
    "loopback server": (
        """
        import http.server, threading, urllib.request
        server = http.server.HTTPServer(("localhost", 8000), http.server.SimpleHTTPRequestHandler)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        print(urllib.request.urlopen("http://localhost:8000/main.py").read(6))
        """,
        "b'import'",
    ),
    "locale": (
        "import locale; print('größe 日本 🙂', locale.getpreferredencoding())",
        "größe 日本 🙂 UTF-8",
    ),
    "standard streams by name": (
        "open('/dev/stdout', 'w').write(repr(open('/dev/stdin').read()) + '\\n')",
        "''",
    ),
}
SHELL = {
    "pipeline": ("printf 'b\\na\\nb\\n' | sort | uniq -c | awk '{print $2 $1}' | xargs", "a1 b2"),
    "broken pipe": ("yes | head -1; echo ${PIPESTATUS[0]}", "y\n141"),
    "process substitution": ("cat <(echo a) - <<< b", "a\nb"),
    "background": ("sleep 0.1 & wait $! && whoami", "sandbox"),
    "tar": ("mkdir a; echo x > a/f; tar czf a.tgz a; tar xzOf a.tgz", "x"),
}


@pytest.mark.parametrize("warm", [True, False], ids=["forked", "executed"])
@pytest.mark.parametrize("name", PYTHON)
def test_python(service, name, warm):
    code, expected = PYTHON[name]
    assert service.output_of(code, warm=warm) == expected + "\n"


@pytest.mark.parametrize("name", SHELL)
def test_shell(service, name):
    code, expected = SHELL[name]
    job = service.run(code, interpreter="bash")
    assert (job["stdout"], job["stderr"]) == (expected + "\n", "")


def test_node(service):
    code = """
        const { Worker } = require("worker_threads");
        const name = require("child_process").execSync("whoami").toString().trim();
        const server = require("http").createServer((_, response) => response.end(name));
        server.listen(0, "127.0.0.1", () => {
          const options = { host: "127.0.0.1", port: server.address().port, agent: false };
          require("http").get(options, (response) => response.on("data", async (data) => {
            await require("fs").promises.writeFile("out.txt", data);
            server.close();
            new Worker(`console.log("${data}", 6 * 7)`, { eval: true });
          }));
        });
    """
    job = service.run(code, interpreter="node")
    assert (job["stdout"], job["stderr"]) == ("sandbox 42\n", "")
    assert list(job["output_files"]) == ["out.txt"]


def test_binary_output_is_kept_exactly(service):
    job = service.run("import sys; sys.stdout.buffer.write(bytes(range(256)))")
    assert service.http.get(f"/logs/{job['job_id']}?stream=stdout").content == bytes(range(256))
    assert job["stdout"] == bytes(range(256)).decode(errors="replace")


def test_uploaded_binary_runs_without_an_execute_bit(service):
    program = Path(shutil.which("dash")).read_bytes()
    manifest = {"entrypoint": "tool", "args": ["-c", "echo native"]}
    job = service.upload(program, manifest, name="tool").json()
    assert (job["stdout"], job["execution_metadata"]["interpreter"]) == ("native\n", "elf")


def test_shebang_picks_the_interpreter(service):
    job = service.upload(tar_of({"go": "#!/usr/bin/env python3\nprint(1)"}), {"entrypoint": "go"})
    assert (job.json()["stdout"], job.json()["execution_metadata"]["interpreter"]) == (
        "1\n",
        "python3",
    )


def test_missing_shebang_interpreter_is_named(service):
    job = service.run("#!/usr/bin/nonesuch\n", entrypoint="go")
    assert job["execution_metadata"]["exit_code"] == 127
    assert "interpreter or loader isn't installed" in job["stderr"]


@pytest.mark.parametrize(
    ("fields", "forked"),
    [
        ({}, True),
        ({"env": {"ANSWER": "42"}}, True),
        ({"warm": False}, False),
        ({"env": {"PYTHONHASHSEED": "1"}}, False),
        ({"env": {"OMP_NUM_THREADS": "4"}}, False),
        ({"files": {"random.py": ""}}, False),
    ],
)
def test_job_is_forked_only_where_that_is_faithful(service, fields, forked):
    command = service.output_of("print(open('/proc/self/cmdline').read())", **fields)
    assert ("main.py" not in command) == forked


def test_random_state_is_fresh_in_every_fork(service):
    code = "import random, uuid; print(random.random(), uuid.uuid4())"
    assert len({word for _ in range(6) for word in service.output_of(code).split()}) == 12
