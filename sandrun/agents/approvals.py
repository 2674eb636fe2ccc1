"""Tool calls that wait for their owner's word. They last as long as their turn."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import trio

from sandrun.accounts.principal import Principal
from sandrun.agents.transcript import Object
from sandrun.errors import NotFoundError
from sandrun.storage.table import new_id


@dataclass
class Approval:
    owner: str
    conversation: str
    tool_name: str
    args: Object
    id: str = field(default_factory=new_id)
    decided: trio.Event = field(default_factory=trio.Event)
    approved: bool = False


class Approvals:
    def __init__(self) -> None:
        self._open: dict[str, Approval] = {}

    @contextmanager
    def open(self, approval: Approval) -> Iterator[None]:
        self._open[approval.id] = approval
        try:
            yield
        finally:
            self._open.pop(approval.id, None)

    def waiting_for(self, principal: Principal) -> list[Approval]:
        return [each for each in self._open.values() if principal.may_see(each.owner)]

    def decide(self, principal: Principal, approval_id: str, approved: bool) -> None:
        approval = self._open.get(approval_id)
        if approval is None or not principal.may_see(approval.owner):
            raise NotFoundError("no call waits for this approval")
        del self._open[approval_id]
        approval.approved = approved
        approval.decided.set()
