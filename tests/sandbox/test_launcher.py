"""The launcher does nothing beyond its protocol, whatever the API process sends."""

import os
import stat
import subprocess
import sys

import msgspec
import pytest

from sandrun.sandbox import protocol
from sandrun.sandbox.protocol import (
    Discard,
    Failed,
    Fittings,
    Prepare,
    Prepared,
    Publish,
    Resize,
    Server,
    Size,
    Unlock,
)

DEFAULT, NAME = Server("default"), "-".join(["0" * 64] * 2)
LAUNCHER = """
import socket
from pathlib import Path
from sandrun.config import Settings
from sandrun.environments.catalogue import Catalogue
from sandrun.sandbox import cgroups, hierarchy, images, launcher, protocol, slot
hierarchy.enter_delegated_scope()
held = slot.Slot(1_900_000_000)
groups = cgroups.Cgroups(hierarchy.own_group(), held)
runtimes = {"default": Catalogue(Settings()).environments["default"].runtime}
stored, largest = images.Images(Path.cwd()), protocol.Size(64, 8)
made = launcher.Launcher(runtimes, [], {}, stored, groups, held, largest, print)
made.serve(socket.socket(fileno=0))
groups.remove()
"""


@pytest.fixture(scope="module")
def ask(tmp_path_factory):
    command, images = [sys.executable, "-c", LAUNCHER], tmp_path_factory.mktemp("images")
    ours, theirs = protocol.socket_pair()
    with subprocess.Popen(command, stdin=theirs, cwd=images) as launcher, ours:
        theirs.close()

        def ask(request, *fds):
            packet = request if isinstance(request, bytes) else msgspec.msgpack.encode(request)
            protocol.send(ours, packet, fds)
            answer, received = protocol.receive(ours)
            for fd in received:
                os.close(fd)
            return msgspec.msgpack.decode(answer, type=protocol.Answer)

        yield ask
    assert launcher.returncode == 0


@pytest.mark.parametrize(
    "request_",
    [
        b"\xc1 nonsense",
        b"\x91" * 60_000,
        ["Execute", "/bin/sh"],
        Prepare(Server("../../etc"), Size(64, 8)),
        Prepare(DEFAULT, Size(65, 8)),
        Prepare(DEFAULT, Size(64, 0)),
        Resize(9999, Size(64, 8)),
        Prepare(Server("default", "../../etc/passwd"), Size(64, 8)),
        Prepare(DEFAULT, Size(64, 8), Fittings(packages=NAME)),
        Prepare(DEFAULT, Size(64, 8), Fittings(gpus=(0,))),
        Discard("../log"),
        Discard(NAME + "\n"),
    ],
    ids=range(12),
)
def test_bad_request_fails_and_the_launcher_goes_on(ask, request_):
    assert isinstance(ask(request_), Failed)
    assert isinstance(ask(Prepare(DEFAULT, Size(64, 8))), Prepared)


def test_unlock_touches_no_file_outside_the_sandbox(ask, tmp_path):
    sandbox = ask(Prepare(DEFAULT, Size(64, 8))).sandbox
    (secret := tmp_path / "secret").touch(0o600)
    with open(secret) as file:
        assert isinstance(ask(Unlock(sandbox), file.fileno()), Failed)
    assert stat.S_IMODE(secret.stat().st_mode) == 0o600


def test_publish_touches_no_filesystem_but_the_sandboxs_image(ask, tmp_path):
    sandbox = ask(Prepare(DEFAULT, Size(64, 8), Fittings(blank="packages", blank_mb=16))).sandbox
    other = os.open(tmp_path, os.O_RDONLY)
    assert ask(Publish(sandbox, NAME), other) == Failed("that is not this sandbox's image")
    os.close(other)
