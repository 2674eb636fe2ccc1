"""What jobs can ask for on this host."""

from quart import Response

from sandrun.api.context import front
from sandrun.api.replies import reply
from sandrun.api.routes import PUBLIC, Resource
from sandrun.environments.description import Environments

resource = Resource("Service", any_origin=True)


@resource.route("GET", "/environments", scope=PUBLIC, answer=Environments)
async def environments() -> Response:
    """This host's templates, languages and GPUs."""
    return reply(await front().describe())
