"""Real NATS servers, gateways and workers, all on the loopback interface."""

import json
import shutil
import signal
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

import httpx

from sandrun.jobs.key import generate_key
from tests.harness import NO_QUOTAS, ROOT, SANDRUN, Service, free_port, sandrun, until

NATS = shutil.which("nats-server") or ROOT / ".cache/nats/usr/sbin/nats-server"


class Nats:
    def __init__(self, folder, name):
        self.port, self.route, self.monitor = free_port(), free_port(), free_port()
        self.url = f"nats://127.0.0.1:{self.port}"
        self.folder, self.name = folder, name

    def start(self, peers=()):
        lines = [
            "include pool.conf",
            f"server_name: {self.name}",
            f"listen: 127.0.0.1:{self.port}",
            f"http: 127.0.0.1:{self.monitor}",
        ]
        if len(peers) > 1:
            routes = [f"nats://127.0.0.1:{peer.route}" for peer in peers]
            own = {"name": "pool", "listen": f"127.0.0.1:{self.route}", "routes": routes}
            lines.append(f"cluster: {json.dumps(own)}")
        (config := self.folder / f"{self.name}.conf").write_text("\n".join(lines) + "\n")
        options = [
            "--store_dir",
            self.folder / self.name,
            "--log",
            self.folder / f"{self.name}.log",
        ]
        self.process = subprocess.Popen([NATS, "--config", config, *options])

    def stop(self):
        self.process.kill()
        self.process.wait()

    def streams(self):
        with suppress(httpx.TransportError):
            answer = httpx.get(
                f"http://127.0.0.1:{self.monitor}/jsz?streams=1&config=1", trust_env=False
            )
            accounts = answer.json().get("account_details", [])
            return {s["name"]: s for each in accounts for s in each.get("stream_detail", [])}
        return {}


class Pool:
    """`workers` holds the further settings of each. `spare` keys are listed without a process."""

    def __init__(self, workers=({},), gateways=1, nodes=1, spare=0, room=4, **settings):
        self._stack = ExitStack()
        self.folder = folder = Path(self._stack.enter_context(tempfile.TemporaryDirectory()))
        self.nodes = [Nats(folder, f"node-{number}") for number in range(nodes)]
        self.urls = [node.url for node in self.nodes]
        self.keys = [generate_key(folder / f"{n}.pem") for n in range(len(workers) + spare)]
        self.gateway_key = generate_key(folder / "gateway.pem")
        self.listed = [
            {
                "worker_id": key.worker_id,
                "endpoint": f"http://127.0.0.1:{free_port()}",
                "max_concurrent_jobs": room,
            }
            for key in self.keys
        ]
        self.file = folder / "workers.json"
        self.file.write_text(json.dumps(self.listed))
        shared = {
            "nats": ",".join(self.urls),
            "pool_lease_seconds": settings.pop("pool_lease_seconds", 15),
        }
        self.workers = [
            Service(
                **shared,
                worker_key=folder / f"{n}.pem",
                port=listed["endpoint"].split(":")[2],
                **own,
            )
            for n, (own, listed) in enumerate(zip(workers, self.listed, strict=False))
        ]
        self._gateway_settings = (
            NO_QUOTAS | shared | {"worker_key": folder / "gateway.pem"} | settings
        )
        self.gateways = [self._gateway() for _ in range(gateways)]

    def _gateway(self):
        return Service([*SANDRUN, "pool", "--workers", self.file], **self._gateway_settings)

    def __enter__(self):
        with ExitStack() as on_failure:
            on_failure.push(self._stack)
            made = sandrun(
                "pool", "config", "--workers", self.file, "--gateway", self.gateway_key.worker_id
            )
            assert made.returncode == 0, made.stderr
            (self.folder / "pool.conf").write_text(made.stdout)
            for node in self.nodes:
                node.start(self.nodes)
                self._stack.callback(node.stop)
            with ThreadPoolExecutor() as threads:
                list(threads.map(self._stack.enter_context, self.workers + self.gateways))
            for gateway in self.gateways:
                self.wait_for_workers(len(self.workers), gateway)
            on_failure.pop_all()
        return self

    def __exit__(self, *_):
        logs = [service.log for service in self.workers + self.gateways]
        self._stack.close()
        assert not [log for log in logs if "Traceback" in log]

    def add_gateway(self):
        self.gateways.append(gateway := self._stack.enter_context(self._gateway()))
        return gateway

    def info(self, gateway=None):
        return (gateway or self.gateways[0]).http.get("/pool").json()

    def wait_for_workers(self, count, gateway=None):
        until(lambda: self.info(gateway)["healthy_workers"] == count)

    def relist(self, listed):
        self.file.write_text(json.dumps(listed))
        for gateway in self.gateways:
            gateway.process.send_signal(signal.SIGHUP)

    def worker_with(self, name, but=()):
        """The one on which a job has reached its gate."""
        alive = [w for w in self.workers if w.process.poll() is None and w not in but]
        return until(lambda: next((each for each in alive if each.process_named(name)), None))

    def leader(self):
        name = until(lambda: self.nodes[0].streams()["SANDRUN_LEDGER"]["cluster"].get("leader"))
        return next(node for node in self.nodes if node.name == name)

    def stored(self):
        """The number of messages in each stream."""
        return {
            name[8:].lower(): s["state"]["messages"] for name, s in self.nodes[0].streams().items()
        }
