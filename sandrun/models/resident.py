"""A model that is loaded, or on its way in or out."""

from collections import deque
from typing import Literal

import trio

from sandrun.errors import SandrunError
from sandrun.models.backend import Backend
from sandrun.models.catalogue import Model
from sandrun.models.placement import Options, Placement
from sandrun.queue import FairQueue, Priority

State = Literal["created", "running", "restarting", "removing"]


class Resident:
    def __init__(
        self, model: Model, options: Options, placement: Placement, priority: Priority
    ) -> None:
        self.model = model
        self.options = options
        self.placement = placement
        self.queue = FairQueue(placement.parallel, 0, priority)
        self.waits: deque[float] = deque(maxlen=100)
        """The seconds that recent requests spent in the queue."""

        self.pinned = model.started
        self.lent_to: str | None = None
        self.users = 0
        self.used_at = trio.current_time()
        self.has_room = False
        self.backend: Backend | None = None
        self.restarts = 0
        self.fault: SandrunError | None = None
        """Why its last process ended, or could not begin."""

        self.retiring = False
        """It takes no new requests, and goes when the last has ended."""

        self.life = trio.CancelScope()
        self.gone = False

    @property
    def ready(self) -> Backend | None:
        return self.backend if self.backend and self.backend.is_ready else None

    @property
    def state(self) -> State:
        if self.retiring:
            return "removing"
        return "running" if self.ready else "restarting" if self.restarts else "created"

    @property
    def uptime(self) -> float:
        ready_at = self.ready and self.ready.ready_at
        return trio.current_time() - ready_at if ready_at else 0
