"""The models that a bot can think with: this host's, and the operator's providers'."""

from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from functools import partial

from sandrun.accounts.principal import Principal
from sandrun.agents.provider import ProviderLink
from sandrun.agents.reply import Reply
from sandrun.agents.roster import MediumKind, Roster
from sandrun.agents.transcript import Medium, Object
from sandrun.config import Settings
from sandrun.errors import BadRequestError, NotFoundError
from sandrun.models import requests
from sandrun.models.service import Models


@dataclass(frozen=True)
class Mind:
    name: str
    context: int
    takes: tuple[MediumKind, ...]
    input_price: float
    output_price: float
    ask: Callable[[Object, Reply], Awaitable[None]]

    def check_takes(self, media: Iterable[Medium]) -> None:
        for medium in media:
            if medium.kind not in self.takes:
                field = "audio_data" if medium.kind == "audio" else "attachments"
                raise BadRequestError(f"the model {self.name} takes no {medium.kind}", field=field)


class Minds:
    def __init__(self, settings: Settings, roster: Roster, models: Models) -> None:
        self._prices = (settings.input_price, settings.output_price)
        self._models = models
        self._providers = {
            name: Mind(
                name,
                each.context,
                each.takes,
                each.input_price,
                each.output_price,
                ProviderLink(name, each).ask,
            )
            for name, each in roster.providers.items()
        }

    def find(self, principal: Principal, named: str | None) -> Mind:
        """Without a name it is a local model if there is one. A token's own model goes first."""
        providers = {} if principal.model_id or principal.category_id else self._providers
        if named in providers:
            return providers[named]
        try:
            model = self._models.router.resolve(principal, named, embedding=False)
        except NotFoundError:
            if named or not providers:
                raise
            return next(iter(providers.values()))
        ask = partial(self._ask_local, principal, model.id)
        return Mind(model.name, self._models.context_of(model), (), *self._prices, ask)

    async def _ask_local(
        self, principal: Principal, model_id: str, request: Object, reply: Reply
    ) -> None:
        gateway = self._models.gateway
        with gateway.admit(principal):
            asked = requests.parse(request | {"model": model_id}, requests.Chat)
            await gateway.serve(principal, asked, reply.add)
