"""The launcher does nothing beyond its protocol, whatever the API process sends."""

import os
import stat
import subprocess
import sys

import msgspec
import pytest

from sandrun.sandbox import protocol
from sandrun.sandbox.protocol import Failed, Prepare, Prepared, Resize, Size, Unlock

LAUNCHER = """
import socket
from sandrun.environments.environment import default_environment
from sandrun.sandbox import cgroups, hierarchy, launcher, protocol, slot
hierarchy.enter_delegated_scope()
held = slot.Slot(1_900_000_000)
groups = cgroups.Cgroups(hierarchy.own_group(), held)
runtimes = {"default": default_environment(None).runtime}
launcher.Launcher(runtimes, groups, held, protocol.Size(64, 8)).serve(socket.socket(fileno=0))
groups.remove()
"""


@pytest.fixture(scope="module")
def ask():
    ours, theirs = protocol.socket_pair()
    with subprocess.Popen([sys.executable, "-c", LAUNCHER], stdin=theirs) as launcher, ours:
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
        Prepare("../../etc", Size(64, 8)),
        Prepare("default", Size(65, 8)),
        Prepare("default", Size(64, 0)),
        Resize(9999, Size(64, 8)),
    ],
    ids=range(7),
)
def test_bad_request_fails_and_the_launcher_goes_on(ask, request_):
    assert isinstance(ask(request_), Failed)
    assert isinstance(ask(Prepare("default", Size(64, 8))), Prepared)


def test_unlock_touches_no_file_outside_the_sandbox(ask, tmp_path):
    sandbox = ask(Prepare("default", Size(64, 8))).sandbox
    (secret := tmp_path / "secret").touch(0o600)
    with open(secret) as file:
        assert isinstance(ask(Unlock(sandbox), file.fileno()), Failed)
    assert stat.S_IMODE(secret.stat().st_mode) == 0o600
