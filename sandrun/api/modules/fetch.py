"""Fetching a page for a caller."""

from quart import Response

from sandrun.api.bodies import read_document
from sandrun.api.context import caller, services
from sandrun.api.replies import reply
from sandrun.api.routes import Resource
from sandrun.modules.fetching import Page, Wish

resource = Resource("Fetching")


@resource.route(
    "POST", "/proxy-fetch", scope="proxy:fetch", body=Wish, answer=Page, errors=[413, 503]
)
async def proxy_fetch() -> Response:
    """Fetch a public address, through the operator's proxy if there is one.

    `browser_mode` renders it in Chromium. `success` is false if no answer could be had.
    """
    return reply(await services().modules.fetching.fetch(caller(), await read_document(Wish, 10)))
