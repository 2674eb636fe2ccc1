"""sandrun runs strangers' code on a Linux host, isolated, and signs a receipt for each result.

The packages import in one direction:

    cli           the `sandrun` command
    service       start-up: the root process, and the API process that it forks
    api           HTTP and WebSocket routes
    agents        the loop in which a model uses tools: for chats, and for tasks
    pool          many workers behind one address: the gateway's side, and the worker's
    modules       installed jobs with typed inputs, which are written against the `sdk`
    jobs          uploads, quotas, the queue, logs, outputs, signing
    models        the catalogue, llama.cpp's processes, the gateway to them, reservations
    environments  templates, requirements, languages and GPUs
    network       the proxy of a job, and the guard on its connections
    sandbox       the launcher, fork servers and the sandboxes themselves
    client        the client of the HTTP API
    formats       manifests, trees of inputs and receipts, for the service and clients alike

accounts, storage, and the single modules beside this one serve those above them.

Only the names in `__all__`, here and in `sandrun.sdk`, are an interface. All else may change.
"""

from typing import TYPE_CHECKING

from sandrun.errors import (
    BadRequestError,
    ConflictError,
    ForbiddenError,
    NotFoundError,
    RateLimitError,
    SandrunError,
    TooLargeError,
    UnauthorizedError,
    UnavailableError,
    UnreachableError,
    VerificationError,
)

if TYPE_CHECKING:
    from sandrun.client.client import SandrunClient

__version__ = "0.1.0"
__all__ = [
    "BadRequestError",
    "ConflictError",
    "ForbiddenError",
    "NotFoundError",
    "RateLimitError",
    "SandrunClient",
    "SandrunError",
    "TooLargeError",
    "UnauthorizedError",
    "UnavailableError",
    "UnreachableError",
    "VerificationError",
    "__version__",
]


def __getattr__(name: str) -> object:
    """The client is imported on first use, which keeps its libraries out of the root process."""
    if name != "SandrunClient":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from sandrun.client.client import SandrunClient

    return SandrunClient
