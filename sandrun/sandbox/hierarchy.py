"""Finds the cgroup that this process was started in: sandrun makes groups only beneath it."""

import os
import re
import shutil
import sys
from pathlib import Path

from msgspec import Struct

from sandrun.errors import SetupError

V1_CONTROLLERS = ("memory", "pids", "cpu", "cpuacct")
V2_CONTROLLERS = ("memory", "pids", "cpu")


class Group(Struct, frozen=True):
    """A cgroup: the directory that holds each controller's files. On v2 they are all one."""

    version: int
    directories: dict[str, str]

    def child(self, name: str) -> "Group":
        return Group(self.version, {key: f"{at}/{name}" for key, at in self.directories.items()})

    def file(self, name: str) -> str:
        """The path of a file such as `pids.max`, which is named for its controller."""
        directory = self.directories.get(name.partition(".")[0], self.directories["memory"])
        return f"{directory}/{name}"

    @property
    def distinct(self) -> list[str]:
        return list(dict.fromkeys(self.directories.values()))


def own_group() -> Group:
    return find_group(
        Path("/proc/self/cgroup").read_text(), Path("/proc/self/mountinfo").read_text()
    )


def find_group(membership: str, mountinfo: str) -> Group:
    """Takes v1 if all its controllers are mounted, as on a hybrid host, and otherwise v2."""
    paths = {
        controller: path
        for _, controllers, path in (line.split(":", 2) for line in membership.splitlines())
        for controller in controllers.split(",")
    }
    found: dict[str, str] = {}
    for line in mountinfo.splitlines():
        fields = line.split()
        root, mount_point, kind, options = fields[3], fields[4], fields[-3], fields[-1]
        for controller in {"cgroup": options.split(","), "cgroup2": [""]}.get(kind, []):
            if controller in paths and Path(paths[controller]).is_relative_to(root):
                found[controller] = str(mount_point / Path(paths[controller]).relative_to(root))
    if all(controller in found for controller in V1_CONTROLLERS):
        return Group(1, {controller: found[controller] for controller in V1_CONTROLLERS})
    if "" in found:
        return Group(2, dict.fromkeys(V2_CONTROLLERS, found[""]))
    raise SetupError(
        "no usable cgroups: mount cgroup2 at /sys/fs/cgroup, or the v1 controllers "
        + ", ".join(V1_CONTROLLERS)
    )


def memory_limit(group: Group) -> int | None:
    """The tightest memory limit of the group and its ancestors, in bytes."""
    file = Path(group.file("memory.max" if group.version == 2 else "memory.limit_in_bytes"))
    limits = [(at / file.name).read_text() for at in file.parents if (at / file.name).exists()]
    return min((int(limit) for limit in limits if not limit.startswith("max")), default=None)


def enter_delegated_scope() -> None:
    """On v2 under systemd, starts this command again in a scope of its own, if it needs one.

    A group can hand controllers down only while it holds no process itself, and a login's scope
    holds the shell. systemd also undoes changes to groups that it hasn't delegated.
    """
    group = own_group()
    if group.version == 1 or not os.path.isdir("/run/systemd/system"):
        return
    directory = Path(group.distinct[0])
    alone = (directory / "cgroup.procs").read_text().split() == [str(os.getpid())]
    delegated = {"trusted.delegate", "user.delegate"} & set(os.listxattr(directory))
    asked_already = re.fullmatch(rf"sandrun-{os.getpid()}-\w+\.scope", directory.name)
    if asked_already or (alone and delegated):
        return
    systemd_run = shutil.which("systemd-run")
    if systemd_run is None:
        raise SetupError("systemd-run is missing; start sandrun from a unit with Delegate=yes")
    unit = f"sandrun-{os.getpid()}-{os.urandom(4).hex()}"
    scope = ["--scope", "--quiet", "--collect", f"--unit={unit}", "--property=Delegate=yes"]
    os.execv(systemd_run, [systemd_run, *scope, sys.executable, *sys.orig_argv[1:]])
