"""The pool's streams and subjects, and the NATS configuration that says who may use them."""

import base64
import binascii
import json
from collections.abc import Iterable

from sandrun.config import MB

LEDGER, DATA, QUEUE = "SANDRUN_LEDGER", "SANDRUN_DATA", "SANDRUN_QUEUE"
GATE = "gate"
"""In place of a worker's name, on what a gateway wrote."""

ERASED = "erased"
"""In place of a job's id, on the entries that outlast their jobs."""

_USER = bytes([20 << 3])


def name_of(worker_id: str) -> str:
    """The same key, as the public nkey of a user."""
    raw = _USER + base64.b64decode(worker_id)
    return base64.b32encode(raw + binascii.crc_hqx(raw, 0).to_bytes(2, "little")).decode()


def entries(author: str, job_id: str) -> str:
    return f"sandrun.ledger.{author}.{job_id}"


def tape(author: str, tape_id: str) -> str:
    return f"sandrun.data.{author}.{tape_id}"


def token(lane: str, job_id: str, slot: int | str) -> str:
    return f"sandrun.queue.{lane}.{job_id}.{slot}"


def echo(subject: str) -> str:
    """Where JetStream repeats a message once it has stored it."""
    return subject.replace("sandrun.", "sandrun.stored.", 1)


def hello(worker: str) -> str:
    return f"sandrun.hello.{worker}"


def briefing(worker: str) -> str:
    return f"sandrun.briefing.{worker}"


def inbox(name: str) -> str:
    return f"_INBOX.{name}"


def _worker(name: str) -> dict[str, object]:
    """It can write under its own name alone, so a subject proves who spoke."""
    own = [entries(name, "*"), tape(name, "*"), hello(name)]
    queue = [f"$JS.API.CONSUMER.MSG.NEXT.{QUEUE}.*", f"$JS.ACK.{QUEUE}.>"]
    publish = [*own, *queue, f"$JS.API.STREAM.MSG.GET.{DATA}"]
    subscribe = [f"{inbox(name)}.>", briefing(name)]
    return {"nkey": name, "permissions": {"publish": publish, "subscribe": subscribe}}


def server_config(gateway_ids: Iterable[str], worker_ids: Iterable[str], memory_mb: int) -> str:
    users: list[dict[str, object]] = [{"nkey": name_of(each)} for each in gateway_ids]
    users += [_worker(name_of(each)) for each in worker_ids]
    lines = "".join(f"    {json.dumps(user)}\n" for user in users)
    return (
        "# For nats-server. Put addresses, TLS and a cluster in a file that includes this one.\n"
        f"jetstream {{\n  max_memory_store: {memory_mb * 3 // 2 * MB}\n}}\n"
        f"authorization {{\n  users: [\n{lines}  ]\n}}\n"
    )
