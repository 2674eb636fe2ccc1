"""What a worker can run, and what a job needs."""

import hashlib
from collections.abc import Sequence
from functools import cached_property

import msgspec
from msgspec import Struct
from msgspec.structs import astuple, replace

from sandrun.environments.definitions import Language
from sandrun.environments.description import Environments, EnvironmentStats
from sandrun.environments.menu import Menu
from sandrun.errors import BadRequestError
from sandrun.formats.manifest import GpuNeeds, Manifest, Network
from sandrun.jobs.allowance import Allowance
from sandrun.sandbox.plan import Limits


class Needs(Struct, frozen=True):
    anonymous: bool
    language: str | None
    environment: str
    limits: Limits
    hosts: list[str]
    gpu: GpuNeeds | None


class Offer(Struct, dict=True):
    definitions: dict[str, Language]
    described: Environments
    anonymous: Allowance
    authenticated: Allowance

    @property
    def languages(self) -> list[str]:
        return [each.name for each in self.described.languages]

    @cached_property
    def profile(self) -> str:
        """Workers with the same one fit the same jobs."""
        own = self.described
        facts = [self.languages, own.templates, own.gpus, self.anonymous, self.authenticated]
        return hashlib.sha256(msgspec.json.encode(facts)).hexdigest()[:16]

    def shortfall(self, needs: Needs) -> str | None:
        """Why it doesn't fit, if it doesn't. A worker's own ceilings hold in a pool too."""
        if needs.language not in (None, *self.languages):
            return f"there is no {needs.language}"
        if needs.environment not in self.described.templates:
            return f"there is no environment {needs.environment}"
        allowance = self.anonymous if needs.anonymous else self.authenticated
        gpu = needs.gpu and replace(needs.gpu, required=True)
        limits = msgspec.structs.asdict(needs.limits)
        manifest = Manifest(network=Network(needs.hosts), gpu=gpu, **limits)
        try:
            allowance.limits_for(manifest)
            allowance.check_network(manifest)
            allowance.gpu_for(manifest, self.described.gpus)
        except BadRequestError as error:
            return error.message
        return None


def menu_of(offers: Sequence[Offer]) -> Menu:
    together = describe_together(offers)
    definitions = {name: each for offer in offers for name, each in offer.definitions.items()}
    programs = {each.name: "" for each in together.languages if each.name in definitions}
    return Menu("this pool", definitions, programs, together.templates, together.gpus)


def describe_together(offers: Sequence[Offer]) -> Environments:
    """Of a language or a template that several have, the first one's is shown."""
    own = [offer.described for offer in reversed(offers)]
    details = {template.name: template for each in own for template in each.details}
    languages = {language.name: language for each in own for language in each.languages}
    sums = [sum(astuple(each.stats)[at] for each in own) for at in range(1, 4)]
    gpus = list(dict.fromkeys(gpu for each in own for gpu in each.gpus))
    stats = EnvironmentStats(len(details), *sums)
    return Environments(
        list(details), stats, list(details.values()), list(languages.values()), gpus
    )
