"""The settings, declared once. The docs' table and the commented file derive from them."""

import os
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct

from sandrun.config.checks import CHECKS

MB = 1024 * 1024
SMALLEST_MEMORY_MB = 8

# Zero never means unlimited, and neither does infinity.
Count = Annotated[int, Meta(ge=1, le=1_000_000_000)]
Seconds = Annotated[float, Meta(gt=0, le=1_000_000_000)]
Memory = Annotated[int, Meta(ge=SMALLEST_MEMORY_MB, le=1_000_000_000)]
Text = Annotated[str, Meta(min_length=1)]


def _doc(meaning: str, *, section: str | None = None, unset: str = "none") -> Meta:
    """`section` begins a group of settings. `unset` describes a default of None."""
    return Meta(description=meaning, extra={"section": section, "unset": unset})


Port = Annotated[int, Meta(ge=0, le=65535)]
Uid = Annotated[int, Meta(ge=1000, le=2_100_000_000)]
Workers = Annotated[int, Meta(ge=1, le=4096)]
Threads = Annotated[int, Meta(ge=1, le=64)]
ImageSize = Annotated[int, Meta(ge=16, le=1_000_000)]
Workspace = Annotated[int, Meta(ge=1, le=512)]
Budget = Annotated[float, Meta(gt=0, le=1_000_000_000)]
Lease = Annotated[float, Meta(ge=1, le=3600)]
Secret = Annotated[str, Meta(min_length=16)]
Days = Annotated[float, Meta(gt=0, le=36_500)]
Price = Annotated[float, Meta(ge=0, le=1_000_000)]
Names = tuple[str, ...]


class Settings(Struct, frozen=True, kw_only=True):
    host: Annotated[Text, _doc("The address to listen on", section="Listening")] = "127.0.0.1"
    port: Annotated[Port, _doc("0 takes a free port, which the log names")] = 8443
    certfile: Annotated[Text | None, _doc("A certificate chain in PEM, to serve HTTPS")] = None
    keyfile: Annotated[Text | None, _doc("Its key", unset="`certfile`")] = None
    trusted_proxies: Annotated[
        Names, _doc("Addresses or networks whose `X-Forwarded-For` is believed")
    ] = ()
    connections_per_address: Annotated[
        Count, _doc("Open at once. A trusted proxy has to limit its callers itself")
    ] = 256
    public_url: Annotated[
        Text | None,
        _doc(
            "The address that browsers use, to which providers send them back",
            unset="that of each request",
        ),
    ] = None
    cors_allow_origins: Annotated[
        Names,
        _doc("Origins whose pages may call more than the job routes, or `*`"),
    ] = ()
    rate_limit_enabled: Annotated[
        bool, _doc("Limits the requests of each key, other owner or address")
    ] = False
    rate_limit_default: Annotated[Text, _doc("Per `second`, `minute`, `hour` or `day`")] = (
        "100/minute"
    )
    rate_limit_chat: Annotated[Text, _doc("Of chat messages, beside that")] = "30/minute"
    rate_limit_tasks: Annotated[Text, _doc("Of an address's submissions of tasks; always on")] = (
        "30/minute"
    )
    logs_default_format: Annotated[
        Literal["text", "json"],
        _doc("`json` answers `/logs` in JSON when the caller names no type"),
    ] = "text"

    state_dir: Annotated[
        Text,
        _doc("Holds the keys, accounts, their jobs, and installed packages", section="The host"),
    ] = "/var/lib/sandrun"
    runtime_dir: Annotated[
        Text | None,
        _doc(
            "Holds anonymous jobs and quota counters, in RAM: one on a disk is passed over",
            unset="beneath `/run/sandrun`, else `/dev/shm`",
        ),
    ] = None
    runtime_mb: Annotated[
        Count | None,
        _doc(
            "When anonymous jobs fill this, new ones get a 503; accepted ones go on",
            unset="a quarter of the memory, at most half the filesystem",
        ),
    ] = None
    state_mb: Annotated[
        Count | None, _doc("The same for the jobs of accounts", unset="half the filesystem")
    ] = None
    worker_key: Annotated[
        Text | None,
        _doc(
            "An Ed25519 key in PEM. The default one is made at the first start",
            unset="`worker-key.pem` in `state_dir`",
        ),
    ] = None
    python: Annotated[
        Text | None,
        _doc(
            "Runs Python jobs, which can import its packages: CPython 3.9 or later, or a venv",
            unset="the interpreter beneath sandrun's own",
        ),
    ] = None
    first_uid: Annotated[
        Uid, _doc("The API process's uid. The next 2,097,152 are for jobs alone")
    ] = 1_900_000_000
    workers: Annotated[
        Workers | None,
        _doc(
            "Jobs that run at once. Together they reserve three quarters of the memory at most",
            unset="8 for each core",
        ),
    ] = None
    queue_length: Annotated[Count, _doc("Jobs that may wait")] = 1000
    drain_seconds: Annotated[Seconds, _doc("How long running jobs may go on after SIGTERM")] = 10

    admin_token: Annotated[
        Text | None, _doc("A bearer token with every scope and no quota", section="Accounts")
    ] = None
    signed_token_secret: Annotated[
        Secret | None, _doc("16 characters or more, shared with an issuer of signed tokens")
    ] = None
    break_glass: Annotated[
        bool, _doc("Lets the next two sign in as an admin, without a provider")
    ] = False
    bootstrap_user: Text | None = None
    bootstrap_password: Text | None = None
    retention_days: Annotated[
        Days, _doc("How long a job with a credential is kept after its end")
    ] = 30

    quota_cpu_seconds_per_minute: Annotated[
        Seconds, _doc("These four are for each address", section="Quotas")
    ] = 10
    quota_concurrent_jobs: Annotated[Count, _doc("Queued or running")] = 2
    quota_jobs_per_hour: Count = 20
    quota_builds_per_hour: Annotated[Count, _doc("Jobs whose packages have to be installed")] = 10
    owner_cpu_seconds_per_minute: Annotated[
        Seconds, _doc("These five are for each owner with a credential, other than an admin")
    ] = 120
    owner_concurrent_jobs: Count = 16
    owner_jobs_per_hour: Count = 2000
    owner_builds_per_hour: Count = 60
    owner_stored_mb: Annotated[
        Count, _doc("Its kept jobs; and as much again for its channels and tasks")
    ] = 10_240

    anonymous_timeout: Annotated[
        Seconds,
        _doc("These four are every job's default, and an anonymous job's ceiling", section="Jobs"),
    ] = 300
    anonymous_memory_mb: Memory = 512
    anonymous_cpu_seconds: Seconds = 10
    anonymous_storage_mb: Count = 100
    authenticated_timeout: Annotated[
        Seconds, _doc("These four are the ceilings with a credential")
    ] = 3600
    authenticated_memory_mb: Memory = 2048
    authenticated_cpu_seconds: Seconds = 60
    authenticated_storage_mb: Count = 1024

    environments_dir: Annotated[
        Text | None,
        _doc("A folder of further templates and languages", section="Packages and compilers"),
    ] = None
    idle_seconds: Annotated[
        Seconds, _doc("How long a template's interpreter stays warm without a job")
    ] = 300
    cache_mb: Annotated[Count, _doc("Disk space for jobs' requirements")] = 10_240
    build_timeout: Annotated[
        Seconds, _doc("These four limit the installing of one job's requirements")
    ] = 600
    build_memory_mb: Annotated[Memory, _doc("Also of a template's build")] = 2048
    build_cpu_seconds: Seconds = 300
    build_storage_mb: Annotated[ImageSize, _doc("A build may download twice this")] = 2048
    compile_timeout: Annotated[Seconds, _doc("These four limit the compiler")] = 120
    compile_memory_mb: Memory = 1024
    compile_cpu_seconds: Seconds = 30
    compile_storage_mb: Annotated[Count, _doc("On top of the job's own")] = 512

    anonymous_network_allow: Annotated[
        Names, _doc("Hosts that any job may ask for", section="Network and GPUs")
    ] = ()
    authenticated_network_allow: Annotated[Names, _doc("Further hosts, with a credential")] = ("*",)
    network_private_allow: Annotated[
        Names, _doc("Private or own addresses, or networks, that granted hosts may have")
    ] = ()
    network_mb: Annotated[Count, _doc("Traffic of one job")] = 100
    upstream_proxy: Annotated[
        Text | None,
        _doc(
            "An `http://` proxy for fetches and modules; `{session_id}` and `{geo}` are filled in"
        ),
    ] = None
    upstream_geo: Annotated[Text | None, _doc("The `{geo}` of a request that names none")] = None
    gpu_access: Annotated[
        Literal["everyone", "authenticated", "nobody"],
        _doc("Whose jobs get GPUs: or `authenticated`, or `nobody`"),
    ] = "everyone"

    llama_server: Annotated[
        Text | None,
        _doc(
            "A `llama-server` program, such as a build for your GPU",
            section="Models",
            unset="the one of the `models` extra",
        ),
    ] = None
    model_memory_mb: Annotated[
        Count | None,
        _doc(
            "For all loaded models. Jobs can't reserve what they take",
            unset="two thirds of the memory",
        ),
    ] = None
    model_threads: Annotated[
        Threads | None, _doc("For each model", unset="the physical cores, 64 at most")
    ] = None
    model_idle_seconds: Annotated[
        Seconds, _doc("How long a model that wasn't started by hand stays loaded")
    ] = 600
    model_load_seconds: Annotated[Seconds, _doc("How long a model may take to load")] = 600
    hf_endpoint: Annotated[
        Text | None, _doc("The hub that models come from", unset="`HF_ENDPOINT`, or Hugging Face")
    ] = None
    hf_token: Annotated[
        Text | None, _doc("For gated and private repositories", unset="`HF_TOKEN`")
    ] = None

    modules_file: Annotated[Text, _doc("The sources that a sync installs", section="Modules")] = (
        "/etc/sandrun/modules.yaml"
    )
    module_timeout: Annotated[Seconds, _doc("These four limit a module's job")] = 86_400
    module_memory_mb: Memory = 2048
    module_cpu_seconds: Seconds = 3600
    module_storage_mb: Count = 1024
    module_stop_seconds: Annotated[Seconds, _doc("How long a module has to end by itself")] = 10
    uploads_max_bytes: Annotated[int, Meta(ge=1, le=2**50), _doc("Of one upload")] = 500 * MB
    uploads_ttl_hours: Annotated[Days, _doc("How long an upload is kept")] = 24
    owner_uploads_mb: Annotated[Count, _doc("All uploads of one owner, other than an admin")] = 2048

    agents_file: Annotated[
        Text | None, _doc("Other providers' models, and commands for tasks", section="Agents")
    ] = None
    input_price: Annotated[Price, _doc("These two are dollars for a million local tokens")] = 0
    output_price: Price = 0
    cpu_price: Annotated[Price, _doc("Dollars for a CPU second of an agent's jobs")] = 0
    workspace_mb: Annotated[Workspace, _doc("The files of one channel or task")] = 64
    task_workers: Annotated[Threads, _doc("Tasks that run at once")] = 4
    task_agent: Annotated[Text, _doc("The bot or command of a task that names none")] = "default"
    task_repository: Annotated[Text | None, _doc("A git repository for tasks to work on")] = None
    task_total_budget: Annotated[Budget | None, _doc("Dollars for all tasks, ever")] = None

    nats: Annotated[Names, _doc("The NATS servers of a pool to be part of", section="Pools")] = ()
    pool_lease_seconds: Annotated[
        Lease, _doc("After this long a silence, a worker's jobs go elsewhere; alike on all")
    ] = 15
    pool_attempts: Annotated[
        Threads, _doc("How often a job is begun. These three are a gateway's")
    ] = 3
    pool_patience_seconds: Annotated[
        Seconds, _doc("How long a queued job waits while no healthy worker fits it")
    ] = 60
    pool_memory_mb: Annotated[ImageSize, _doc("Inputs, logs and outputs in each NATS server")] = (
        1024
    )

    def __post_init__(self) -> None:
        if self.keyfile and not self.certfile:
            raise ValueError("setting keyfile needs a certfile too")
        if self.break_glass and not (self.bootstrap_user and self.bootstrap_password):
            raise ValueError("setting break_glass needs bootstrap_user and bootstrap_password")
        for key, check in CHECKS.items():
            value = getattr(self, key)
            for item in [value] if isinstance(value, str) else value or ():
                try:
                    check(item)
                except ValueError as error:
                    raise ValueError(f"setting {key}: {error}") from None

    @property
    def key_path(self) -> Path:
        return Path(self.worker_key) if self.worker_key else Path(self.state_dir, "worker-key.pem")

    def model_budget_mb(self, memory: int) -> int:
        return self.model_memory_mb or memory * 2 // 3 // MB

    @property
    def secret_path(self) -> Path:
        return Path(self.state_dir, "secret.key")

    @property
    def worker_count(self) -> int:
        return self.workers or 8 * len(os.sched_getaffinity(0))
