"""The errors that sandrun explains to people. Anything else that is raised is a bug."""

import difflib
from collections.abc import Iterable


class SandrunError(Exception):
    """Its message names the cause and, where there is one, the remedy."""

    status = 500

    def __init__(
        self,
        message: str,
        *,
        details: str | None = None,
        reason: str | None = None,
        retry_after: int | None = None,
        field: str | None = None,
        code: str | None = None,
    ) -> None:
        super().__init__(message)
        self.message = message
        self.details = details
        self.reason = reason
        self.retry_after = retry_after
        self.field = field
        self.code = code

    def __str__(self) -> str:
        cause = f"{self.message}: {self.reason}" if self.reason else self.message
        return f"{cause}. {self.details}" if self.details else cause


class SetupError(SandrunError):
    """The settings or the host don't allow the service to run."""


class SandboxError(SandrunError):
    """A sandbox could not be made, so its job must not run."""


class BuildError(SandrunError):
    """Packages could not be installed, for a cause that lies in them or in their index."""


class VerificationError(SandrunError):
    """A receipt doesn't hold."""


class BadRequestError(SandrunError):
    status = 400


class UnauthorizedError(SandrunError):
    status = 401


class ForbiddenError(SandrunError):
    status = 403


class NotFoundError(SandrunError):
    status = 404


class TooSlowError(SandrunError):
    status = 408


class ConflictError(SandrunError):
    status = 409


class TooLargeError(SandrunError):
    status = 413


class RateLimitError(SandrunError):
    status = 429

    def __init__(self, reason: str, retry_after: int) -> None:
        super().__init__("Rate limit exceeded", reason=reason, retry_after=retry_after)


class UnreachableError(SandrunError):
    status = 502


class UnavailableError(SandrunError):
    status = 503

    def __init__(self, message: str, retry_after: int = 5, code: str | None = None) -> None:
        super().__init__(message, retry_after=retry_after, code=code)


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """Returns a suggestion to append to a message, or nothing if no known word is near."""
    nearest = difflib.get_close_matches(word[:100], list(known), n=1, cutoff=0.5)
    return f"; did you mean {nearest[0]}?" if nearest else ""
