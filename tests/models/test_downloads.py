import signal

import pytest

from tests.harness import ADMIN, refusal, sandrun, until
from tests.models.convert import convert
from tests.models.hub import Hub

MB = 1 << 20


@pytest.fixture
def hub(gguf):
    with Hub() as served, open(gguf, "rb") as file:
        start = file.read(8 * MB)  # a header is all that registering reads
        files = {
            "m-Q4_K_M.gguf": start,
            "m-Q8_0.gguf": start + b"8",
            "mmproj-m.gguf": b"",
            "README.md": b"",
        }
        served.repositories = {
            "org/m-GGUF": files,
            "org/other": {"a.gguf": start, "b.gguf": start},
            "org/none": {},
        }
        yield served


@pytest.fixture
def host(start_host, hub):
    return start_host(
        hf_endpoint=hub.url, hf_token="hf_secret", variables={"no_proxy": "127.0.0.1,localhost"}
    )


def begin(host, repository="org/m-GGUF", **fields):
    return host.service.http.post(
        "/api/admin/hf/download", json={"hf_repo": repository} | fields, headers=ADMIN
    )


def latest(host):
    return host.admin("GET", "/api/admin/hf/downloads")["downloads"][-1]


def outcome(host, *arguments, **fields):
    begun = begin(host, *arguments, **fields)
    assert begun.status_code == 202, begun.text
    return until(lambda: latest(host)["status"] != "downloading" and latest(host))


def ranges(hub):
    return [headers["Range"] for path, _, headers in hub.requests if path.startswith("/cdn/")]


def test_search_and_choice_of_file(host, hub):
    [found] = host.admin("GET", "/api/admin/hf/search?q=GGUF&task=text-generation")["models"]
    assert (found["id"], found["downloads"]) == ("org/m-GGUF", 7)
    assert hub.requests[0][1]["filter"] == ["gguf"]
    files = host.admin("GET", "/api/admin/hf/files?repo=org/m-GGUF")["files"]
    assert [file["filename"] for file in files] == ["m-Q4_K_M.gguf", "m-Q8_0.gguf"]

    registered = host.admin("POST", "/api/admin/models", hf_repo="org/m-GGUF")["id"]
    assert host.complete("org/m-GGUF").json()["error"]["code"] == "model_not_downloaded"
    assert outcome(host)["model_id"] == registered
    assert outcome(host, filename="q8_0")["progress_bytes"] == 8 * MB + 1
    assert {name: model["filename"] for name, model in host.models().items()} == {
        "org/m-GGUF": "m-Q4_K_M.gguf",
        "org/m-GGUF:m-Q8_0": "m-Q8_0.gguf",
    }
    assert "there already" in refusal(begin(host), 409)
    assert {
        (path.startswith("/cdn/"), headers["Authorization"]) for path, _, headers in hub.requests
    } == {(False, "Bearer hf_secret"), (True, None)}


def test_refusals_name_their_cause(host, hub):
    assert "a.gguf, b.gguf" in refusal(begin(host, "org/other"))
    assert "no GGUF" in refusal(begin(host, "org/none"))
    assert "hf_token" in refusal(begin(host, "org/absent"), 404)
    assert "hf_repo" in refusal(begin(host, "../../etc"))
    hub.sizes["m-Q4_K_M.gguf"] = 1 << 50
    assert "to spare" in refusal(begin(host), 409)


def test_cancelled_download_goes_on_after_a_restart(host, hub):
    hub.pause_at = 3 * MB
    download = begin(host).json()["download_id"]
    until(lambda: latest(host)["progress_bytes"] == 3 * MB)
    assert "already" in refusal(begin(host), 409)
    assert host.admin("DELETE", f"/api/admin/hf/downloads/{download}") == {"status": "cancelled"}
    assert (latest(host)["status"], host.models()) == ("cancelled", {})
    host.service.stop(signal.SIGKILL)
    host.service.start()
    hub.pause_at, hub.break_at = None, 5 * MB
    assert outcome(host)["status"] == "complete"
    assert ranges(hub) == ["bytes=0-", f"bytes={3 * MB}-", f"bytes={5 * MB}-"]


def test_wrong_digest_or_content_leaves_nothing(host, hub):
    hub.forged["m-Q4_K_M.gguf"] = bytes(8 * MB)
    hub.repositories["org/text"] = {"a.gguf": b"not a model"}
    assert "doesn't match its digest" in outcome(host)["error"]
    assert "not a GGUF model" in outcome(host, "org/text")["error"]
    assert [path.name for path in host.state.glob("data/models/**/*")] == ["partial"]


def test_command_downloads_a_split_model_that_then_runs(host, hub, tmp_path):
    convert(tmp_path / "m.gguf", split_max_tensors=40)
    hub.repositories["org/split"] = {
        f"F16/{part.name}": part.read_bytes() for part in tmp_path.iterdir()
    }
    variables = {"SANDRUN_SERVER": host.service.url, "SANDRUN_TOKEN": "the-admin-token"}
    assert (
        "Added small"
        in sandrun("models", "add", "org/split", "--name", "small", variables=variables).stdout
    )
    assert host.complete("small").json()["choices"][0]["text"] == " the capital of the"
    host.stop("small")
    sandrun("models", "remove", "small", variables=variables)
    assert [path.name for path in host.state.glob("data/models/**/*")] == ["partial"]
