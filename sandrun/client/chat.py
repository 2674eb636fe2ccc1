"""A turn with a bot, followed to its end."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from sandrun.client.events import lines
from sandrun.client.transport import Transport
from sandrun.errors import SandrunError, UnreachableError

Event = dict[str, Any]


@dataclass(frozen=True)
class ChatReply:
    text: str
    channel_id: str
    tools_used: list[str]
    cost: float


def take_turn(
    transport: Transport,
    fields: Mapping[str, Any],
    on_event: Callable[[Event], None] | None = None,
    approve: Callable[[Event], bool] | None = None,
) -> ChatReply:
    """Raises a SandrunError if the turn ends without an answer. It is never sent twice."""
    fault = "the turn was cancelled"
    with transport.open("POST", "/chat/stream", repeatable=False, json=fields) as response:
        for line in lines(response.iter_bytes()):
            if not line.startswith(b"data: "):
                continue
            event: Event = json.loads(line[6:])
            if on_event is not None:
                on_event(event)
            if event["type"] == "approval_request":
                path = f"/api/v1/approvals/{event['request_id']}/decide"
                transport.document(
                    "POST", path, json={"approved": bool(approve and approve(event))}
                )
            elif event["type"] == "error":
                fault = event["message"]
            elif event["type"] == "response":
                if event["stopped"]:
                    raise SandrunError(fault, code=event["stopped"])
                return ChatReply(*map(event.__getitem__, ChatReply.__annotations__))
    raise UnreachableError(f"{transport.url} hung up before the answer")
