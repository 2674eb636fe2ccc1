import signal
import subprocess
import sys

import httpx

from tests.harness import PATIENCE, ROOT, clean_variables, free_port


def test_script_of_make_pool_serves_and_stops():
    command = [sys.executable, "scripts/pool.py", str(port := free_port())]
    with subprocess.Popen(
        command, cwd=ROOT, env=clean_variables(), stdout=subprocess.PIPE, text=True
    ) as demo:
        try:
            assert any(line.endswith("printed 42\n") for line in demo.stdout)
            pool = httpx.get(f"http://127.0.0.1:{port}/pool", trust_env=False).json()
            assert (pool["total_workers"], pool["healthy_workers"]) == (2, 2)
        finally:
            demo.send_signal(signal.SIGINT)
        assert demo.wait(PATIENCE) == 0
