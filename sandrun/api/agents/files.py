"""Answers with a workspace's files, for channels and tasks alike."""

from msgspec import Struct
from quart import Response

from sandrun.agents.workspace import Workspace
from sandrun.api.replies import as_attachment, reply, type_of
from sandrun.api.routes import Binary

ANY_FILE = {"*/*": Binary}


class WorkspaceFile(Struct):
    path: str
    size_bytes: int


def listing(workspace: Workspace) -> Response:
    return reply([WorkspaceFile(*each) for each in workspace.sizes(changed=True).items()])


def send_file(workspace: Workspace, path: str) -> Response:
    return as_attachment(Response(workspace.read(path).content, content_type=type_of(path)), path)
