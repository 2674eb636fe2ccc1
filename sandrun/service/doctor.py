"""Checks the host and the settings. A check returns what it found, or raises the cause and fix."""

import errno
import importlib
import os
import platform
import re
import shutil
import stat
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Literal, NamedTuple

import psutil

from sandrun.config import MB, Settings
from sandrun.environments.catalogue import Catalogue
from sandrun.environments.engine import find_engine
from sandrun.errors import SetupError
from sandrun.jobs.key import load_key
from sandrun.sandbox import hierarchy
from sandrun.service.directories import choose_runtime_directory
from sandrun.service.listener import bind, load_tls

_OLDEST_KERNEL = (5, 12)
_LOW_DISK_MB = 2048


class Finding(NamedTuple):
    grade: Literal["ok", "warn", "FAIL"]
    subject: str
    text: str


class _DoubtError(SetupError):
    """The service can run, but not as well as it might."""


def _kernel(_: Settings) -> str:
    release = platform.release()
    if tuple(map(int, re.findall(r"\d+", release)[:2])) < _OLDEST_KERNEL:
        raise SetupError(f"Linux {release} is too old; boot 5.12 or later")
    return f"Linux {release}"


def _root(_: Settings) -> str:
    if os.geteuid() != 0:
        raise SetupError("making sandboxes takes root; run the same command with sudo")
    return "yes"


def _libraries(_: Settings) -> str:
    for module, fix in (
        ("pyseccomp", "run `apt install libseccomp2`"),
        ("prctl", "run `apt install libcap2`"),
        ("sandrun.sandbox._native", "install sandrun again, on a host with a C compiler"),
    ):
        try:
            importlib.import_module(module)
        except (ImportError, RuntimeError) as error:
            raise SetupError(f"{error}; {fix}") from None
    return "libseccomp, libcap and the C helper load"


def _namespaces(_: Settings) -> str:
    for kind in ("user", "mnt", "pid", "net", "ipc", "uts", "cgroup"):
        limit = Path(f"/proc/sys/user/max_{kind}_namespaces")
        if not limit.exists():
            raise SetupError(f"this kernel has no {kind} namespaces; boot a distribution's kernel")
        if int(limit.read_text()) == 0:
            raise SetupError(f"{kind} namespaces are off; run `sysctl user.{limit.name}=65536`")
    return "all seven kinds are allowed"


def _cgroups(_: Settings) -> str:
    group = hierarchy.own_group()
    if group.version == 2:
        offered = Path(group.file("cgroup.controllers")).read_text().split()
        if lacking := [name for name in hierarchy.V2_CONTROLLERS if name not in offered]:
            raise SetupError(
                f"this cgroup lacks the controllers {', '.join(lacking)}; run as root under "
                "systemd, and take any cgroup_disable= off the kernel's command line"
            )
    return f"version {group.version}"


def _swap(_: Settings) -> str:
    if psutil.swap_memory().total:
        raise _DoubtError("stored jobs can be swapped to a disk; encrypt swap, or run `swapoff -a`")
    return "none"


def _state(settings: Settings) -> str:
    path = Path(settings.state_dir).absolute()
    nearest = next(place for place in (path, *path.parents) if place.exists())
    if not nearest.is_dir() or (os.geteuid() == 0 and not os.access(nearest, os.W_OK)):
        raise SetupError(f"{nearest} is not a writable directory; change state_dir")
    if (free := shutil.disk_usage(nearest).free // MB) < _LOW_DISK_MB:
        raise _DoubtError(f"{path} has {free} MB free; make room for packages, or move state_dir")
    return f"{path}, with {free // 1024} GB free"


def _runtime(settings: Settings) -> str:
    return f"{choose_runtime_directory(settings)}, in RAM"


def _key(settings: Settings) -> str:
    path = settings.key_path
    if settings.worker_key is None and not path.exists():
        return f"{path} is made at the first start"
    worker_id = load_key(path).worker_id
    if path.stat().st_mode & (stat.S_IRWXG | stat.S_IRWXO):
        raise _DoubtError(f"others can read {path}, and sign receipts; run `chmod 600 {path}`")
    return worker_id


def _port(settings: Settings) -> str:
    place = f"{settings.host} port {settings.port}"
    try:
        bind(settings.host, settings.port).close()
    except SetupError as error:
        if os.strerror(errno.EADDRINUSE) not in error.message:
            raise
        raise _DoubtError(f"{place} is in use; unless that is sandrun, change port") from None
    return f"{place} is free"


def _tls(settings: Settings) -> str:
    if load_tls(settings):
        return f"{settings.certfile} loads"
    if not settings.host.startswith(("127.", "::1", "localhost")):
        raise _DoubtError("jobs and tokens cross the network in clear; set certfile and keyfile")
    return "off, on loopback"


def _packages(_: Settings) -> str:
    if not shutil.which("mkfs.ext4", path="/usr/sbin:/sbin:/usr/bin:/bin"):
        raise _DoubtError("templates and requirements need mkfs.ext4; run `apt install e2fsprogs`")
    if not os.path.exists("/dev/loop-control"):
        raise _DoubtError("templates and requirements need loop devices; run `modprobe loop`")
    return "loop devices and mkfs.ext4 are there"


def _languages(settings: Settings) -> str:
    catalogue = Catalogue(settings)
    gpus = "".join(f"; GPU {gpu.model.name}" for gpu in catalogue.gpus)
    return ", ".join(catalogue.toolchains) + gpus


def _models(settings: Settings) -> str:
    if (engine := find_engine(settings.llama_server)) is None:
        return "off; for them, set llama_server or install the `models` extra"
    return (
        settings.llama_server if engine.program and settings.llama_server else "xllamacpp, on CPUs"
    )


_CHECKS: dict[str, Callable[[Settings], str]] = {
    "kernel": _kernel,
    "root": _root,
    "libraries": _libraries,
    "namespaces": _namespaces,
    "cgroups": _cgroups,
    "swap": _swap,
    "state_dir": _state,
    "runtime_dir": _runtime,
    "worker key": _key,
    "port": _port,
    "TLS": _tls,
    "packages": _packages,
    "languages": _languages,
    "models": _models,
}


def examine(settings: Settings) -> Iterator[Finding]:
    for subject, check in _CHECKS.items():
        try:
            yield Finding("ok", subject, check(settings))
        except _DoubtError as doubt:
            yield Finding("warn", subject, doubt.message)
        except SetupError as error:
            yield Finding("FAIL", subject, error.message)
        except OSError as error:
            yield Finding("FAIL", subject, f"{error}; check that path, and run this as root")
