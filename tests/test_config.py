import re

import pytest

from sandrun.config import Settings, load_settings
from sandrun.errors import SetupError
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


def test_docs_list_every_setting_with_its_default():
    text = (ROOT / "docs/configuration.md").read_text()
    documented = dict(re.findall(r"^\| `(\w+)` \| (.*?) \|", text, re.MULTILINE))
    assert list(documented) == list(Settings.__struct_fields__)
    for key, shown in documented.items():
        if default := getattr(Settings(), key):
            assert shown == f"`{','.join(default) if isinstance(default, tuple) else default}`", key
