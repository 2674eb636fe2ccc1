"""What the client uploads is what git would add."""

import subprocess

import pytest

from sandrun import BadRequestError, VerificationError
from sandrun.client.saving import place_for

LIST = "find . ! -type d | cut -c3- | LC_ALL=C sort"
TREE = {
    ".gitignore": "*.log\n/top.txt\nbuild/\n",
    "app/.gitignore": "secret*\r\n!keep.log\r\n/only-here\r\ndata/**\r\n!data/small\r\n\\\r\n",
    "app/run.sh": LIST,
    "app/sub/.gitignore": "!secret-not\n",
} | dict.fromkeys(
    [
        *("top.txt", "app/top.txt", "app/a.log", "app/keep.log", "app/secret.pem", "app/build/x"),
        *("app/sub/build", "app/sub/secret-not", "app/sub/secret-too", "app/sub/only-here"),
        *("app/only-here", "app/data/big", "app/data/small"),
    ],
    "",
)


@pytest.fixture
def repository(tmp_path):
    for name, text in TREE.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    subprocess.run(["git", "init", "-q", tmp_path], check=True)
    return tmp_path


@pytest.mark.parametrize(("folder", "entrypoint"), [(".", "app/run.sh"), ("app", "run.sh")])
def test_upload_equals_gits_view(client, repository, folder, entrypoint):
    listing = ["git", "ls-files", "--others", "--exclude-per-directory=.gitignore"]
    expected = subprocess.check_output(listing, cwd=repository / folder, text=True)
    result = client.run_and_wait(directory=repository / folder, entrypoint=entrypoint)
    assert result["logs"]["stdout"] == expected
    assert "secret.pem" not in expected


def test_ignored_folder_runs_when_it_is_named(client, repository):
    (repository / "app/build/run.sh").write_text(LIST)
    assert (
        client.run_and_wait(directory=repository / "app/build")["logs"]["stdout"] == "run.sh\nx\n"
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_gitignore_as_windows_saves_it(client, tmp_path, encoding):
    (tmp_path / ".gitignore").write_text(".env\n.gitignore\n# é\n", encoding, newline="\r\n")
    (tmp_path / ".env").touch()
    (tmp_path / "run.sh").write_text(LIST)
    assert client.run_and_wait(directory=tmp_path)["logs"]["stdout"] == "run.sh\n"


def test_links_and_execute_bits_arrive_and_a_link_out_is_refused(client, tmp_path):
    (tmp_path / "run.sh").write_text("./link")
    (tmp_path / "tool").write_text("#!/bin/sh\necho ran")
    (tmp_path / "tool").chmod(0o755)
    (tmp_path / "link").symlink_to("tool")
    assert client.run_and_wait(directory=tmp_path)["logs"]["stdout"] == "ran\n"
    (tmp_path / "out").symlink_to("/etc/hosts")
    with pytest.raises(BadRequestError, match="out links to /etc/hosts"):
        client.submit_directory(tmp_path)


@pytest.mark.parametrize("name", ["../x", "/tmp/x", "link/x"])
def test_output_cannot_land_outside_its_folder(tmp_path, name):
    (tmp_path / "link").symlink_to("..")
    with pytest.raises(VerificationError, match="outside"):
        place_for(name, tmp_path)
