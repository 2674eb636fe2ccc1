"""`make run`: starts the service, shows one job from upload to verified receipt, and serves on."""

import json
import re
import signal
import subprocess
import sys
import tempfile
import threading
import urllib.error
import urllib.request
from pathlib import Path
from typing import IO

SANDRUN = [sys.executable, "-m", "sandrun"]
EXAMPLE = Path("manifests/word-count")


def wait_until_serving(log: IO[str]) -> re.Match[str] | None:
    for line in log:
        sys.stderr.write(line)
        if serving := re.search(r"serves on (\S+) as worker (\S+)", line):
            threading.Thread(target=sys.stderr.writelines, args=[log]).start()
            return serving
    return None


def fetch(url: str, data: bytes | None = None) -> bytes:
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, data) as response:
        content: bytes = response.read()
    return content


def show_example(url: str, worker_id: str) -> None:
    files = {path.name: path.read_text() for path in EXAMPLE.iterdir() if path.is_file()}
    job = json.loads(fetch(f"{url}/run", json.dumps({"files": files}).encode()))
    took = job["execution_metadata"]["wall_time_ms"]
    print(f"\n{EXAMPLE} {job['status']} in {took:.1f} ms:\n\n{job['stdout']}{job['stderr']}")
    with tempfile.TemporaryDirectory() as folder:
        for name in job["output_files"]:
            Path(folder, name).write_bytes(fetch(f"{url}/download/{job['job_id']}/{name}"))
        checks = ["--worker-id", worker_id, "--inputs", str(EXAMPLE), "--outputs", folder]
        sys.stdout.flush()
        subprocess.run(
            [*SANDRUN, "verify", "-", *checks], input=fetch(f"{url}/receipt/{job['job_id']}")
        )


def main() -> int:
    service = subprocess.Popen(
        [*SANDRUN, "serve", *sys.argv[1:]], stderr=subprocess.PIPE, text=True
    )
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: service.terminate())
    assert service.stderr is not None
    if serving := wait_until_serving(service.stderr):
        url, worker_id = serving.groups()
        try:
            show_example(url, worker_id)
        except urllib.error.HTTPError as error:
            print(f"The example was refused: {error.read().decode()}")
        line = f"""curl {url}/run -d '{{"code": "print(6 * 7)"}}'"""
        print(
            f"\nStill serving; Ctrl-C stops it. Open {url} in a browser, or try:\n\n  {line}\n",
            flush=True,
        )
    return service.wait()


if __name__ == "__main__":
    sys.exit(main())
