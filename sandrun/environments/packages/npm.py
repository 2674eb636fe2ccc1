"""Reads a package.json and its lock. Only their dependencies reach the build."""

import json
import re
from collections.abc import Callable
from typing import Any

from sandrun.documents import decode_json
from sandrun.errors import BadRequestError

_SECTIONS = ("dependencies", "devDependencies", "optionalDependencies", "peerDependencies")
_KEPT = (*_SECTIONS, "peerDependenciesMeta", "overrides")
# A version, a range or a tag, perhaps of another package. A colon or a slash would name a place.
_FROM_THE_REGISTRY = re.compile(r"(npm:(@[\w.~-]+/)?[\w.~-]+@?)?(?!\.)[^:/\\]*(?<!\.tgz)")


def prepare(path: str, lock_path: str, read: Callable[[str], bytes | None]) -> dict[str, bytes]:
    package = _kept(decode_json(read(path) or b"", path))
    for section in _SECTIONS:
        wanted = package.get(section, {})
        if not isinstance(wanted, dict):
            raise BadRequestError(f"{path}: {section} must be an object of names and versions")
        for name, version in wanted.items():
            if not isinstance(version, str) or not _FROM_THE_REGISTRY.fullmatch(version[:1000]):
                raise BadRequestError(
                    f"{path}: {name[:200]} must have a version, not a URL, a repository or a path: "
                    "packages come from this host's own registry"
                )
    if not any(section in package for section in _SECTIONS):
        return {}
    files = {"package.json": package}
    if (lock := read(lock_path)) is not None:
        files["package-lock.json"] = _without_places(decode_json(lock, lock_path))
    try:
        return {name: json.dumps(value, sort_keys=True).encode() for name, value in files.items()}
    except RecursionError:
        raise BadRequestError(f"{path} or its lock is nested too deeply") from None


def _kept(package: dict[str, Any]) -> dict[str, Any]:
    return {key: package[key] for key in _KEPT if package.get(key)}


def _without_places(lock: dict[str, Any]) -> dict[str, Any]:
    """Versions and checksums stay. npm then asks its registry where each package lies."""
    packages = lock.get("packages")
    if not isinstance(packages, dict) or not all(isinstance(p, dict) for p in packages.values()):
        raise BadRequestError("package-lock.json must be one that npm 7 or later wrote")
    for package in packages.values():
        package.pop("resolved", None)
    packages[""] = _kept(packages.get("", {}))
    return {"lockfileVersion": 3, "requires": True, "packages": packages}
