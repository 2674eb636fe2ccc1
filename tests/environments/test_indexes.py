import pytest

from sandrun.environments.packages.indexes import Index, read_sources
from sandrun.errors import SetupError

BASIC = "Basic dXNlcjpwQHNz"  # user:p@ss


def test_pip_variables_beat_its_file_and_netrc_gives_the_login(tmp_path):
    (tmp_path / "pip.conf").write_text(
        "[global]\nindex-url = https://old.example/simple\nfind-links =\n  /wheels\n"
        "[install]\nextra-index-url = https://user:p%40ss@b.example/simple\n"
    )
    (tmp_path / ".netrc").write_text("machine a.example login user password p@ss\n")
    variables = {"HOME": str(tmp_path), "PIP_CONFIG_FILE": str(tmp_path / "pip.conf")}
    assert read_sources(variables | {"PIP_INDEX_URL": "https://a.example/x"})["pip"].indexes == [
        Index("file:///wheels", flat=True),
        Index("https://b.example/simple", BASIC),
        Index("https://a.example/x", BASIC),
    ]


def test_broken_pip_file_is_named_but_not_quoted(tmp_path):
    (tmp_path / "pip.conf").write_text("index-url = https://user:secret@a.example\n")
    with pytest.raises(SetupError, match=r"pip\.conf is not a configuration") as raised:
        read_sources({"HOME": str(tmp_path), "PIP_CONFIG_FILE": str(tmp_path / "pip.conf")})
    assert "secret" not in str(raised.value)


def test_npm_has_a_registry_and_a_login_for_each_scope(tmp_path):
    (tmp_path / ".npmrc").write_text(
        "; comment\nregistry = https://a.example/npm/\n@team:registry=https://b.example/x/y\n"
        '//a.example/npm/:_authToken=${TOKEN}\n//b.example/:_auth="dXNlcjpwQHNz"\n'
    )
    assert read_sources({"HOME": str(tmp_path), "TOKEN": "t"})["npm"].indexes == [
        Index("https://a.example/npm/", "Bearer t"),
        Index("https://b.example/x/y", BASIC, scope="@team"),
    ]
