import re

import pytest

from sandrun.config import Settings
from sandrun.config.loading import load_settings
from sandrun.errors import SetupError
from sandrun.service.handbook import table
from tests.harness import ROOT


def test_flags_beat_variables_which_beat_the_file(tmp_path):
    file = tmp_path / "sandrun.toml"
    file.write_text('port = 1\nhost = "file"\nworkers = 3\n')
    variables = {"SANDRUN_PORT": "2", "SANDRUN_HOST": "variable", "OTHER": "x"}
    settings = load_settings(file, variables, {"port": 3, "host": None})
    assert (settings.port, settings.host, settings.workers) == (3, "variable", 3)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_file_as_windows_saves_it(tmp_path, encoding):
    (tmp_path / "f").write_text('# é\ntrusted_proxies = ["::1"]\n', encoding, newline="\r\n")
    assert load_settings(tmp_path / "f", {}, {}).trusted_proxies == ("::1",)


@pytest.mark.parametrize(
    ("text", "variables", "message"),
    [
        ("prot = 1", {}, "unknown setting prot; did you mean port?"),
        ("port = ", {}, "not valid TOML"),
        ('keyfile = "k"', {}, "keyfile needs a certfile"),
        ("break_glass = true", {}, "needs bootstrap_user"),
        ('signed_token_secret = "short"', {}, "setting signed_token_secret"),
        ('rate_limit_default = "0/minute"', {}, "a rate such as"),
        ('cors_allow_origins = ["example.org"]', {}, "an origin such as"),
        ("workers = 0", {}, "setting workers"),
        ("anonymous_timeout = inf", {}, "setting anonymous_timeout"),
        ("", {"SANDRUN_WORKER": "1"}, "unknown variable SANDRUN_WORKER; did you mean"),
        ("", {"SANDRUN_QUOTA_JOBS_PER_HOUR": "many"}, "setting quota_jobs_per_hour"),
        ("", {"SANDRUN_ADMIN_TOKEN": ""}, "setting admin_token"),
        ("", {"SANDRUN_TRUSTED_PROXIES": "::1,proxy"}, "setting trusted_proxies: 'proxy'"),
    ],
)
def test_bad_setting_is_named(tmp_path, text, variables, message):
    (tmp_path / "f").write_text(text)
    with pytest.raises(SetupError, match=re.escape(message)):
        load_settings(tmp_path / "f", variables, {})


def test_docs_hold_the_table_of_settings():
    assert table() in (ROOT / "docs/configuration.md").read_text(), f"it should be:\n{table()}"


def test_variables_of_the_client_are_no_settings():
    assert load_settings(None, {"SANDRUN_SERVER": "x", "SANDRUN_TOKEN": "y"}, {}) == Settings()
