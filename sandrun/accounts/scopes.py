"""What a credential can be allowed to do."""

from collections.abc import Collection, Iterable

from sandrun.errors import BadRequestError, did_you_mean

ADMIN = "admin"
ACCOUNT = "account"
"""A user's own portal. Only a session has it, so that a stolen key can't make itself successors."""

OFFERED = {
    ADMIN: "Everything, without quotas",
    "jobs:read": "Read one's own jobs",
    "jobs:write": "Submit, stop and erase one's own jobs",
    "read": "List modules, and see the service's status",
    "uploads:read": "See one's own uploads",
    "uploads:write": "Make and delete uploads",
    "modules:admin": "Install and remove modules",
    "callbacks:admin": "Store, read and delete one's own callbacks",
    "proxy:fetch": "Fetch and render pages",
    "llm:completions": "Use models",
    "usage:read": "Read one's own use of models",
    "chat": "Talk to bots, and approve their calls",
    "channels:read": "List one's own channels",
    "channels:write": "Make, change and delete them",
    "channels.messages:read": "Read their history and files",
    "channels.messages:write": "Change their files",
    "bots:read": "List bots",
    "bots:write": "Make and change bots, for everyone",
    "bots:delete": "Remove bots",
    "tasks:read": "Read one's own tasks",
    "tasks:write": "Submit and cancel them",
    "users:read": "List users",
}


def _both(*groups: str) -> list[str]:
    return [f"{group}:{action}" for group in groups for action in ("read", "write")]


OF_USERS = frozenset(
    {
        *("read", "llm:completions", "usage:read", "chat", "bots:read"),
        *_both("jobs", "uploads", "channels", "tasks"),
    }
)

# What `*` stands for. It is not `admin`: an issuer that hands it out doesn't mean accounts.
_EVERY_JOB_SCOPE = (
    "read",
    *_both("jobs", "uploads"),
    "modules:admin",
    "callbacks:admin",
    "proxy:fetch",
)

# Programs that were written for other services ask for these. They are accepted without effect.
_FOREIGN = (
    *("*", "tools:read", "tools:execute"),
    *_both("channels.config", "channels.heartbeat", "channels.integrations"),
    *_both("sessions", "workspaces", "workspaces.files"),
    *_both("documents", "knowledge", "todos", "attachments", "logs", "providers", "users"),
    *_both("settings", "operations", "carapaces", "workflows", "mission_control"),
)
_ACCEPTED = frozenset({*OFFERED, *_FOREIGN})

_CHAT = ("chat", "bots:read", *_both("channels"))
_WATCH = ("bots:read", "channels:read", "sessions:read", "attachments:read", "logs:read")
PRESETS = {
    "job_runner": ("read", *_both("jobs", "uploads")),
    "model_user": ("llm:completions", "usage:read"),
    "messaging_integration": (
        *_CHAT,
        *_both("channels.config", "sessions"),
        "todos:read",
        "llm:completions",
    ),
    "chat_client": (*_CHAT, "sessions:read", *_both("attachments")),
    "container_bot": (
        *_CHAT,
        *_both("tasks", "documents", "todos", "workspaces.files", "attachments", "carapaces"),
        *("tools:read", "tools:execute"),
    ),
    "read_only_monitor": (*_WATCH, "tasks:read", "todos:read"),
    "mission_control": (
        *_WATCH,
        *_both("tasks", "todos", "workspaces.files", "mission_control"),
        *("workspaces:read", "carapaces:read"),
    ),
}


def grants(held: Collection[str], wanted: str) -> bool:
    """`a:x` implies every `a.b:x`. Writing doesn't imply reading."""
    group, colon, action = wanted.partition(":")
    return (
        ADMIN in held
        or wanted in held
        or group.partition(".")[0] + colon + action in held
        or ("*" in held and wanted in _EVERY_JOB_SCOPE)
    )


def gather(named: Iterable[str], preset: str | None = None) -> list[str]:
    """The scopes of a new key. Raises BadRequestError."""
    if preset is not None and preset not in PRESETS:
        raise BadRequestError(f"unknown preset {preset[:100]}; there are {', '.join(PRESETS)}")
    scopes = sorted({*named, *(PRESETS[preset] if preset else ())})
    for scope in scopes:
        if scope not in _ACCEPTED:
            raise BadRequestError(f"unknown scope {scope[:100]}{did_you_mean(scope, OFFERED)}")
    if not scopes:
        raise BadRequestError(f"a key needs a preset, or scopes such as {', '.join(OFFERED)}")
    return scopes
