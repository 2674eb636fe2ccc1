"""What Prometheus scrapes."""

from prometheus_client import CONTENT_TYPE_LATEST
from quart import Response

from sandrun.api.context import front
from sandrun.api.routes import PUBLIC, Resource

resource = Resource("Service")


@resource.route("GET", "/metrics", scope=PUBLIC, unmetered=True, answer={"text/plain": str})
async def metrics() -> Response:
    """Totals and load, for Prometheus."""
    return Response(front().metrics.render(), content_type=CONTENT_TYPE_LATEST)
