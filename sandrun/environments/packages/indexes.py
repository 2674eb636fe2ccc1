"""Reads how root's pip, npm and gem are configured, from the files and variables that they read."""

import base64
import configparser
import netrc
import os
import re
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote, urlsplit

from msgspec import Struct

from sandrun.environments.packages.recipe import Installer
from sandrun.errors import SetupError

_PIP_FILES = (
    *("/etc/xdg/pip/pip.conf", "/etc/pip.conf"),
    *("{home}/.pip/pip.conf", "{config}/pip/pip.conf", "{prefix}/pip.conf"),
)
_NPM_FILES = ("/etc/npmrc", "/usr/etc/npmrc", "/usr/local/etc/npmrc")


class Index(Struct, frozen=True):
    url: str
    """Without credentials. Empty for the one that the tool has built in."""

    authorization: str | None = None
    flat: bool = False
    """A list of files, as for pip's `find-links`."""

    scope: str = ""
    """Of npm, the packages that it is for."""


class Sources(Struct, frozen=True):
    indexes: list[Index]
    certificates: str | None = None
    proxy: str | None = None


def read_sources(variables: Mapping[str, str]) -> dict[Installer, Sources]:
    """Call it as root. Raises SetupError."""
    home = Path(variables.get("HOME") or Path.home())
    return {
        "pip": _pip(variables, home),
        "npm": _npm(variables, home),
        "gem": _gem(variables, home),
    }


def _text(path: str | Path) -> str:
    with suppress(OSError):
        return Path(path).read_text("utf-8-sig", "replace")
    return ""


def _basic(user: str, password: str) -> str:
    return "Basic " + base64.b64encode(f"{user}:{password}".encode()).decode()


def _split(url: str) -> tuple[str, str | None]:
    """Separates a URL from the credentials in it."""
    if "://" not in url:
        return url and Path(url).expanduser().absolute().as_uri(), None
    try:
        parts = urlsplit(url)
    except ValueError:
        raise SetupError("the URL of a package index, as pip, npm or gem has it, is bad") from None
    plain = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()
    if parts.username is None:
        return plain, None
    return plain, _basic(unquote(parts.username), unquote(parts.password or ""))


def _certificates(path: str | None) -> str | None:
    return (_text(os.path.expanduser(path)) or None) if path else None


def _pip_options(variables: Mapping[str, str], home: Path) -> dict[str, str]:
    config = variables.get("XDG_CONFIG_HOME") or home / ".config"
    files = [file.format(home=home, config=config, prefix=sys.prefix) for file in _PIP_FILES]
    if own := variables.get("PIP_CONFIG_FILE"):  # which takes the place of the user's files
        files = [] if own == os.devnull else [*files[:2], files[-1], own]
    parser = configparser.RawConfigParser(strict=False)
    for file in files:
        try:
            parser.read_string(_text(file))
        except configparser.Error:  # whose message would quote the line, and so a password
            raise SetupError(f"{file} is not a configuration that pip can read") from None
    options = [
        item for name in ("global", "install") if name in parser for item in parser.items(name)
    ]
    options += [(name[4:], text) for name, text in variables.items() if name.startswith("PIP_")]
    return {name.lower().replace("_", "-"): text.strip() for name, text in options if text}


def _pip(variables: Mapping[str, str], home: Path) -> Sources:
    options = _pip_options(variables, home)
    urls = [(url, True) for url in options.get("find-links", "").split()]
    if options.get("no-index", "").lower() not in ("1", "true", "yes", "on"):
        urls += [(url, False) for url in options.get("extra-index-url", "").split()]
        urls.append((options.get("index-url", ""), False))
    logins = {}
    with suppress(OSError, netrc.NetrcParseError):
        logins = netrc.netrc(variables.get("NETRC") or home / ".netrc").hosts
    indexes = []
    for given, flat in urls:
        url, authorization = _split(given)
        if authorization is None and (login := logins.get(urlsplit(url).hostname or "")):
            authorization = _basic(login[0], login[2] or "")
        indexes.append(Index(url, authorization, flat))
    return Sources(indexes, _certificates(options.get("cert")), options.get("proxy"))


def _npm_options(variables: Mapping[str, str], home: Path) -> dict[str, str]:
    given = {
        name[11:] if name[11:].startswith("//") else name[11:].lower().replace("_", "-"): text
        for name, text in variables.items()
        if name.lower().startswith("npm_config_") and text
    }
    options = {}
    for file in (*_NPM_FILES, given.get("userconfig") or home / ".npmrc"):
        text = re.sub(r"\$\{(\w+)\??\}", lambda found: variables.get(found[1], ""), _text(file))
        for line in text.splitlines():
            name, _, value = (part.strip() for part in line.partition("="))
            if value and not name.startswith(("#", ";")):
                options[name] = value.strip("'\"")
    return options | given


def _npm_login(url: str, options: Mapping[str, str]) -> str | None:
    """That of the longest beginning of the URL which has one."""
    place = "//" + url.partition("//")[2].rstrip("/")
    while len(place) > 2:
        for key in (f"{place}/:", f"{place}:"):
            if token := options.get(f"{key}_authToken"):
                return f"Bearer {token}"
            if encoded := options.get(f"{key}_auth"):
                return f"Basic {encoded}"
            if user := options.get(f"{key}username"):
                with suppress(ValueError):
                    return _basic(
                        user, base64.b64decode(options.get(f"{key}_password", "")).decode()
                    )
        place = place.rpartition("/")[0]
    return None


def _npm(variables: Mapping[str, str], home: Path) -> Sources:
    options = {"registry": ""} | _npm_options(variables, home)
    indexes = []
    for name, given in options.items():
        if scoped := re.fullmatch(r"(?:(@[^:]+):)?registry", name):
            url, authorization = _split(given)
            login = authorization or _npm_login(url, options)
            indexes.append(Index(url, login, scope=scoped[1] or ""))
    proxy = options.get("https-proxy") or options.get("proxy")
    return Sources(indexes, _certificates(options.get("cafile")), proxy)


def _gem(variables: Mapping[str, str], home: Path) -> Sources:
    """The first of the sources in the last file that lists any."""
    given = ""
    for file in ("/etc/gemrc", f"{home}/.gemrc", *variables.get("GEMRC", "").split(":")):
        if found := re.search(r"^:?sources:\s*[-\[]\s*['\"]?([^\s'\",\]]+)", _text(file), re.M):
            given = found[1]
    return Sources([Index(*_split(given))])
