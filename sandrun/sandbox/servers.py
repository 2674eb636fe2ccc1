"""The launcher's fork servers. Each starts with its first order, and again if it has died."""

import logging
import os
from collections.abc import Iterable, Mapping, Sequence
from functools import partial

from sandrun.errors import SandboxError
from sandrun.sandbox.cgroups import Cgroups
from sandrun.sandbox.forkserver import ForkServer
from sandrun.sandbox.images import Images
from sandrun.sandbox.protocol import Server
from sandrun.sandbox.rootfs import enter_root_filesystem
from sandrun.sandbox.runtime import Runtime
from sandrun.sandbox.seccomp import compile_filter

log = logging.getLogger(__name__)


class Servers:
    def __init__(
        self,
        runtimes: Mapping[str, Runtime],
        places: Iterable[str],
        images: Images,
        cgroups: Cgroups,
        base_uid: int,
    ) -> None:
        self._runtimes = runtimes
        self._places = list(places)
        self._images = images
        self._cgroups = cgroups
        self._base_uid = base_uid
        self._seccomp = compile_filter()
        self._running: dict[Server, ForkServer] = {}

    def order(
        self, server: Server, uid_offset: int, fds: Sequence[int], mounts: Mapping[str, int]
    ) -> None:
        if server in self._running:
            try:
                return self._running[server].order(uid_offset, fds, mounts)
            except (ConnectionError, TimeoutError):
                last_words = self._running.pop(server).stop()
                log.warning(
                    "the fork server of %s died; starting another. %s", server.runtime, last_words
                )
        self._running[server] = self._start(server)
        return self._running[server].order(uid_offset, fds, mounts)

    def _start(self, server: Server) -> ForkServer:
        if server.runtime not in self._runtimes:
            raise SandboxError("no such runtime")
        runtime = self._runtimes[server.runtime]
        template = None if server.template is None else self._images.mount(server.template)
        enter_root = partial(enter_root_filesystem, runtime, template, self._places)
        try:
            return ForkServer(runtime, enter_root, self._cgroups, self._base_uid, self._seccomp)
        finally:
            if template is not None:
                os.close(template)

    def stop(self, server: Server) -> None:
        if server in self._running:
            self._running.pop(server).stop()

    def stop_all(self) -> None:
        for server in list(self._running):
            self.stop(server)
