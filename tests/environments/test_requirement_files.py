"""What a file of requirements may say, and what of it reaches a build."""

import json
import re

import pytest

from sandrun.environments.packages.recipe import read_requirements
from sandrun.errors import BadRequestError

CLEAN = "requests[socks]>=2.31\nnumpy==2.0 ; python_version >= '3.9'\n"


def prepared(name, content, **others):
    files = {name: content} | others
    files = {key: text.encode() if isinstance(text, str) else text for key, text in files.items()}
    return read_requirements(name, files.get)[1]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        "# é\n\n  NumPy == 2.0;python_version>='3.9'  # pinned\nRequests[socks] \\\n  >=2.31",
        CLEAN + CLEAN + "--prefer-binary\n-r requirements.txt\n",
    ],
)
def test_spelling_makes_no_difference(content):
    assert prepared("requirements.txt", content) == prepared("requirements.txt", CLEAN)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--index-url https://a.example/simple", "--index-url is not allowed"),
        ("-ihttps://a.example/simple", "-i is not allowed"),
        ("--extra-index-url=https://a.example", "--extra-index-url is not allowed"),
        ("-f .", "-f is not allowed"),
        ("-e .", "-e is not allowed"),
        ("--index https://a.example", "option --index is not supported"),
        ("six --index-url x", "is not a requirement"),
        ("six @ https://a.example/six.whl", "a URL or a path is not allowed"),
        ("git+https://a.example/six", "a URL or a path is not allowed"),
        ("./six", "a URL or a path is not allowed"),
        ("six-1.0-py3-none-any.whl", "a URL or a path is not allowed"),
        ("-r https://a.example/r.txt", "is not a file of the upload"),
        ("-r ../r.txt", "is not a file of the upload"),
        ("-r missing.txt", "missing.txt is not a file of the upload"),
        ("six=1.0", "'six=1.0' is not a requirement such as"),
        ("${NAME}", "is not a requirement"),
    ],
)
def test_line_that_names_a_place_or_makes_no_sense_is_refused(line, message):
    with pytest.raises(BadRequestError, match=f"requirements.txt, line 2: .*{re.escape(message)}"):
        prepared("requirements.txt", f"fine\n{line}\n")


def test_too_many_entries_are_refused():
    with pytest.raises(BadRequestError, match="2,000 entries"):
        prepared("requirements.txt", "a\n" * 100_000)


def test_only_a_package_jsons_dependencies_reach_the_build():
    wanted = {"a": "^1.2 || 2.x", "b": "npm:@scope/c@~1", "d": "latest", "e": ""}
    package = {"name": "private", "scripts": {"install": "x"}, "dependencies": wanted}
    [content] = prepared("app/package.json", json.dumps(package).encode("utf-16")).values()
    assert json.loads(content) == {"dependencies": wanted}


@pytest.mark.parametrize(
    "version", ["user/repo", "git+ssh://a.example/x", "https://a.example/x.tgz", "file:x", "..", 1]
)
def test_node_dependency_that_names_a_place_is_refused(version):
    with pytest.raises(BadRequestError, match="leaf must have a version"):
        prepared("package.json", json.dumps({"devDependencies": {"leaf": version}}))
