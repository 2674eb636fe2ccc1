"""Which model answers a request, and whether its caller may use that."""

from collections.abc import Container
from typing import Any

from sandrun.accounts.credentials import Accounts
from sandrun.accounts.principal import Principal
from sandrun.errors import ForbiddenError, NotFoundError, did_you_mean
from sandrun.models.catalogue import Category, Model, ModelCatalogue


def _groups(claims: Any, name: str) -> list[str]:
    """`name` may lead into an object, as in realm_access.roles."""
    for part in [name] if name in claims else name.split("."):
        claims = claims.get(part) if isinstance(claims, dict) else None
    return [
        each for each in (claims if isinstance(claims, list) else [claims]) if isinstance(each, str)
    ]


class Router:
    def __init__(
        self, catalogue: ModelCatalogue, accounts: Accounts, loaded: Container[str]
    ) -> None:
        self._catalogue = catalogue
        self._accounts = accounts
        self._loaded = loaded

    def may_use(self, principal: Principal, category_id: str | None) -> bool:
        """A category without access mappings is open to all. One with any is for those groups."""
        if category_id is None or principal.admin:
            return True
        if not (
            mappings := self._accounts.providers.mappings.select(
                "WHERE category_id = ?", category_id
            )
        ):
            return True
        if (user := self._accounts.users.table.find("id = ?", principal.user_id)) is None:
            return False
        return user.is_admin or any(
            each.idp_id == user.idp_id
            and each.group_value in _groups(user.claims, each.group_claim)
            for each in mappings
        )

    def usable(self, principal: Principal) -> list[Model]:
        """The models that requests with this credential can reach."""
        models = self._catalogue.models.select()
        if principal.model_id:
            models = [model for model in models if model.id == principal.model_id]
        elif principal.category_id:
            category = self._catalogue.categories.find("id = ?", principal.category_id)
            models = self._members(category) if category else []
        return [m for m in models if m.files and self.may_use(principal, m.category_id)]

    def resolve(self, principal: Principal, named: str | None, embedding: bool) -> Model:
        """The token's model, else its category's, else the named one, else any that fits."""
        models, categories = self._catalogue.models, self._catalogue.categories
        category = None
        if principal.model_id:
            found = models.select("WHERE id = ?", principal.model_id)
        elif principal.category_id:
            category = categories.find("id = ?", principal.category_id)
            found = self._members(category) if category else []
        elif not named:
            found = self.usable(principal)
        elif not (
            found := models.select("WHERE ? IN (id, name)", named)
            or models.select("WHERE hf_repo = ?", named)
        ):
            category = categories.find("? IN (id, name)", named)
            found = self._members(category) if category else []
        if not found:
            raise self._missing(principal, named)
        preferred = category and category.preferred_model_id
        model = min(
            found,
            key=lambda m: (
                m.embedding != embedding,
                not m.files,
                m.id != preferred,
                m.id not in self._loaded,
            ),
        )
        if not all(
            self.may_use(principal, each)
            for each in {model.category_id, category.id if category else None}
        ):
            raise ForbiddenError(
                f"none of your groups has access to {named or model.name}", code="access_denied"
            )
        return model

    def _members(self, category: Category) -> list[Model]:
        members = "WHERE category_id = ? OR id = ? ORDER BY rowid"
        return self._catalogue.models.select(members, category.id, category.preferred_model_id)

    def _missing(self, principal: Principal, named: str | None) -> NotFoundError:
        if principal.model_id or principal.category_id:
            message = "the model or category of this token is gone, or has no model"
        elif named:
            hint = did_you_mean(named, [model.name for model in self.usable(principal)])
            message = f"there is no model {named}{hint or '; GET /v1/models lists them'}"
        else:
            message = "there is no model for you on this host; `sandrun models add` registers one"
        return NotFoundError(message, code="model_not_found")
