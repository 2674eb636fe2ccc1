"""`make pool`: NATS, a gateway and two workers on this machine, until Ctrl-C. Nothing is kept."""

import json
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.request
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

SANDRUN = [sys.executable, "-m", "sandrun"]
NATS = shutil.which("nats-server") or ".cache/nats/usr/sbin/nats-server"
WORKERS = 2


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as free:
        return int(free.getsockname()[1])


def sandrun(*arguments: object) -> str:
    return subprocess.check_output([*SANDRUN, *map(str, arguments)], text=True)


def fetch(url: str, document: object = None) -> Any:
    data = None if document is None else json.dumps(document).encode()
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, data) as response:
        return json.load(response)


def prepare(folder: Path, memory: Path, port: int) -> list[list[object]]:
    """Returns the commands to start, in order."""
    keys = [folder / f"{name}.pem" for name in ("gateway", *range(WORKERS))]
    gateway_id, *ids = (sandrun("--generate-key", "--worker-key", key).split()[-1] for key in keys)
    nats_port, listed, commands = free_port(), [], []
    nats = ["--nats", f"nats://127.0.0.1:{nats_port}"]
    for number, (key, worker_id) in enumerate(zip(keys[1:], ids, strict=True)):
        own = {"state_dir": f"{folder}/{number}", "runtime_dir": f"{memory}/{number}"}
        settings = own | {"port": (own_port := free_port()), "worker_key": str(key)}
        lines = [f"{name} = {json.dumps(value)}\n" for name, value in settings.items()]
        (config := folder / f"{number}.toml").write_text("".join(lines))
        listed.append({"worker_id": worker_id, "endpoint": f"http://127.0.0.1:{own_port}"})
        commands.append([*SANDRUN, "serve", "--config", config, *nats])
    (workers := folder / "workers.json").write_text(json.dumps(listed))
    allowed = sandrun("pool", "config", "--workers", workers, "--gateway", gateway_id)
    (config := folder / "nats.conf").write_text(f"{allowed}listen: 127.0.0.1:{nats_port}\n")
    return [
        [NATS, "--config", config, "--store_dir", folder / "nats", "--log", folder / "nats.log"],
        [*SANDRUN, "pool", "--workers", workers, "--worker-key", keys[0], "--port", port, *nats],
        *map(list, commands),
    ]


def show_example(url: str) -> bool:
    """Returns False if the pool isn't whole yet."""
    try:
        if fetch(f"{url}/pool")["healthy_workers"] < WORKERS:
            return False
    except urllib.error.URLError:
        return False
    job = fetch(f"{url}/run", {"code": "print(6 * 7)"})
    print(f"\nWorker {job['worker_metadata']['worker_id']} printed {job['stdout']}")
    print(f"Still serving; Ctrl-C stops it. Open {url}/#/pool, or try:\n")
    print(f"""  curl {url}/run -d '{{"code": "print(6 * 7)"}}'\n""", flush=True)
    return True


def main() -> int:
    port = int(sys.argv[1]) if sys.argv[1:] else 8443
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        folder, memory = (
            Path(
                stack.enter_context(tempfile.TemporaryDirectory(prefix="sandrun-pool-", dir=place))
            )
            for place in (None, "/dev/shm")
        )
        processes = []
        for command in prepare(folder, memory, port):
            # Each in a session of its own, so that Ctrl-C ends them in turn, and NATS last.
            process = subprocess.Popen(list(map(str, command)), start_new_session=True)
            processes.append(stack.enter_context(process))
            stack.callback(process.terminate)
        has_shown = False
        while all(process.poll() is None for process in processes):
            has_shown = has_shown or show_example(f"http://127.0.0.1:{port}")
            time.sleep(0.2)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
