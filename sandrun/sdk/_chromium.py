"""Chromium inside a sandbox. Run as a script, it renders the page that its input names."""

from __future__ import annotations

import json
import os
import select
import shutil
import subprocess
import sys
import time
from typing import Any

# Debian's own script for starting it needs files of /etc that a sandbox lacks.
_PLACES = ("/usr/lib/chromium/chromium", "/usr/lib64/chromium-browser/chromium-browser", "chromium")
_SETTLE_SECONDS = 5

FLAGS = (
    "--no-sandbox",  # its own needs namespaces, which the one around it refuses
    "--proxy-bypass-list=<-loopback>",
    *("--disable-gpu", "--disable-quic", "--disable-sync", "--disable-crash-reporter"),
    *("--disable-background-networking", "--disable-component-update", "--no-first-run"),
    "--disable-features=HttpsUpgrades,NetworkTimeServiceQuerying,OptimizationHints,Translate",
)


def find_chromium() -> str:
    for place in _PLACES:
        if found := shutil.which(place):
            return found
    raise RuntimeError("this host has no Chromium; install it with `apt install chromium`")


class _DevTools:
    """Chromium's own protocol, on a pair of pipes."""

    def __init__(self, flags: list[str]) -> None:
        command = [find_chromium(), "--headless", "--remote-debugging-pipe", *FLAGS, *flags]
        self.events: list[dict[str, Any]] = []
        self.session: dict[str, str] = {}
        self._process = subprocess.Popen(
            ["sh", "-c", 'exec "$@" 3<&0 4>&1 >/dev/null 2>&1', "sh", *command],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
        )
        self._rest = b""

    def receive(self, seconds: float | None = None) -> None:
        assert self._process.stdout is not None
        if select.select([self._process.stdout], [], [], seconds)[0]:
            if not (data := self._process.stdout.read(1 << 20)):
                raise RuntimeError("Chromium crashed")
            *messages, self._rest = (self._rest + data).split(b"\0")
            self.events += map(json.loads, messages)

    def call(self, method: str, **params: object) -> Any:
        assert self._process.stdin is not None
        number = time.monotonic_ns() % 2**31
        message = {"id": number, "method": method, "params": params, **self.session}
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        while not (answers := [each for each in self.events if each.get("id") == number]):
            self.receive()
        if "error" in answers[0]:
            raise RuntimeError(answers[0]["error"]["message"])
        return answers[0]["result"]

    def seen(self, method: str, **wanted: object) -> list[Any]:
        found = (each["params"] for each in self.events if each.get("method") == method)
        return [params for params in found if wanted.items() <= params.items()]


def render(url: str, flags: list[str]) -> dict[str, Any]:
    tools = _DevTools(
        [f"--proxy-server={os.environ['HTTP_PROXY']}", "--user-data-dir=/tmp/profile", *flags]
    )
    target = tools.call("Target.createTarget", url="about:blank")
    tools.session = tools.call("Target.attachToTarget", **target, flatten=True)
    for domain in ("Page", "Network"):
        tools.call(f"{domain}.enable")
    tools.call("Page.setLifecycleEventsEnabled", enabled=True)
    begun = tools.call("Page.navigate", url=url)

    def documents() -> list[Any]:
        return tools.seen("Network.responseReceived", type="Document", frameId=begun["frameId"])

    def reached(name: str) -> bool:
        """By the latest document, since a script may lead on to another."""
        return any(
            tools.seen("Page.lifecycleEvent", name=name, loaderId=d["loaderId"])
            for d in documents()[-1:]
        )

    if begun.get("errorText") and not documents():
        raise RuntimeError(begun["errorText"])
    while not (begun.get("errorText") or reached("DOMContentLoaded")):
        tools.receive()
    deadline = time.monotonic() + _SETTLE_SECONDS
    while not (begun.get("errorText") or reached("networkIdle")) and time.monotonic() < deadline:
        tools.receive(0.1)
    html = tools.call("Runtime.evaluate", expression="document.documentElement.outerHTML")
    response = documents()[-1]["response"]
    return {
        "status_code": response["status"],
        "headers": {name.lower(): value for name, value in response["headers"].items()},
        "content": html["result"].get("value", "").encode(errors="replace").decode(),
    }


if __name__ == "__main__":
    try:
        print(json.dumps(render(**json.load(sys.stdin)), ensure_ascii=False))
    except RuntimeError as error:
        sys.exit(str(error))
