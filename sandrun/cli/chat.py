"""`sandrun chat`."""

import json
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

import click

from sandrun.cli.admin import Admin, with_admin
from sandrun.cli.remote import say
from sandrun.errors import SandrunError

_NOTES = {
    "queued": "waiting for the channel's turn to end",
    "fallback": "{original_model} failed, so {fallback_model} answers",
    "rate_limit_wait": "waiting {wait_seconds} s for a rate limit",
    "secret_warning": "that looks like a secret, and is now in the channel's history",
}


def _plain(text: str) -> str:
    """A model or a job could otherwise steer the terminal, and hide what is to be approved."""
    return "".join(c if c.isprintable() or c in "\n\t" else "\ufffd" for c in text)


class _Display:
    def __init__(self) -> None:
        self._within_a_line = False

    def show(self, event: dict[str, Any]) -> None:
        kind = event["type"]
        if kind == "assistant_text":
            click.echo(_plain(event["text"]), nl=False)
            self._within_a_line = not event["text"].endswith("\n")
            return
        if self._within_a_line and kind != "thinking_content":
            click.echo()
            self._within_a_line = False
        if kind == "tool_start":
            rest = dict(event["args"])
            code = rest.pop("code", "")
            say(_plain(f"{event['name']} {json.dumps(rest) if rest else ''}\n{code}".strip()))
        elif kind == "tool_result":
            click.secho(_plain(event["result"]), err=True, dim=True)
        elif kind in _NOTES:
            say(_NOTES[kind].format_map(event))


def _approve(event: dict[str, Any]) -> bool:
    return sys.stdin.isatty() and click.confirm(f"Allow {event['tool_name']}?", err=True)


@click.command()
@click.argument("message", required=False)
@click.option("--bot", "bot_id", default="default", show_default=True)
@click.option("--channel", "channel_id", metavar="ID", help="Go on with an earlier conversation.")
@click.option("--model", help="In place of the bot's own.")
@click.option(
    "-f",
    "--file",
    "files",
    multiple=True,
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Put a file into the workspace first.",
)
@with_admin
def chat(
    admin: Admin,
    message: str | None,
    bot_id: str,
    channel_id: str | None,
    model: str | None,
    files: tuple[Path, ...],
) -> None:
    """Talk to a bot that can run code.

    Without MESSAGE it asks for one after another, or reads one from a pipe.
    """
    from sandrun.client.chat import take_turn

    if message is None and not sys.stdin.isatty():
        message = sys.stdin.read()
    contents = {file.name: file.read_bytes() for file in files}  # before root is given up
    if channel_id is None:
        name = " ".join((message or "").split())[:60] or "Terminal"
        channel_id = admin.call("POST", "/api/v1/channels", name=name, bot_id=bot_id)["id"]
        say(f"--channel {channel_id} comes back to this conversation")
    for name, content in contents.items():
        path = f"/api/v1/channels/{channel_id}/files/{quote(name)}"
        admin.transport.document("PUT", path, content=content)

    def send(text: str) -> None:
        text += f"\n\nFiles in the workspace: {', '.join(contents)}" * bool(contents)
        contents.clear()
        fields = {"message": text, "channel_id": channel_id, "model_override": model}
        try:
            take_turn(admin.transport, fields, _Display().show, _approve)
        except (KeyboardInterrupt, click.Abort):
            admin.call("POST", "/chat/cancel", channel_id=channel_id)
            raise SandrunError("the turn was cancelled") from None

    if message is not None:
        return send(message)
    with suppress(click.Abort):
        while True:
            try:
                send(click.prompt("", prompt_suffix="> ", err=True))
            except SandrunError as error:
                say(str(error))
    return None
