"""The interpreters that a manifest can name, and the file extensions that imply them."""

from msgspec import Struct


class Language(Struct, frozen=True):
    programs: tuple[str, ...]
    """Names to look for on a job's PATH, best first."""

    extensions: tuple[str, ...]
    main: str
    """The name under which `code` is saved."""


LANGUAGES = {
    "python3": Language((), (".py", ".pyc", ".pyz"), "main.py"),
    "python": Language((), (), "main.py"),
    "node": Language(("node", "nodejs"), (".js", ".mjs", ".cjs"), "index.js"),
    "bash": Language(("bash",), (".sh", ".bash"), "run.sh"),
    "sh": Language(("sh",), (), "run.sh"),
    "ruby": Language(("ruby",), (".rb",), "main.rb"),
    "Rscript": Language(("Rscript",), (".r",), "main.R"),
}
PYTHONS = ("python3", "python")
SHELLS = ("bash", "sh")


def language_of(path: str) -> str | None:
    for name, language in LANGUAGES.items():
        if path.lower().endswith(language.extensions):
            return name
    return None
