import base64
import re
import socket
import subprocess
import sys

import pytest

import sandrun
from sandrun import SandrunClient, VerificationError
from tests.harness import ROOT, clean_variables, gate


def test_example_of_the_docs_runs(service, tmp_path):
    [example] = re.findall(r"```python\n(.*?)```", (ROOT / "docs/clients.md").read_text(), re.S)
    variables = clean_variables() | {"SANDRUN_SERVER": service.url}
    printed = subprocess.check_output([sys.executable, "-c", example], env=variables, cwd=tmp_path)
    assert printed == b"Hello!\n\nstdout working\n\n['sum.txt']\n"
    assert (tmp_path / "sum.txt").read_text() == "6"


def test_failed_job_is_a_result(client):
    result = client.run_and_wait("echo $1 é; echo oh >&2; exit 3", "bash", args=["hi"])
    assert result["logs"] == {"stdout": "hi é\n", "stderr": "oh\n"}
    assert (result["status"], result["execution_metadata"]["exit_code"]) == ("failed", 3)


def test_code_gets_its_languages_file_name(client):
    code = "class Main { public static void main(String[] a) { System.out.print(7); } }"
    assert client.run_and_wait(code, "Java")["logs"]["stdout"] == "7"


def test_fields_go_over_a_folders_manifest(client):
    result = client.run_and_wait(directory=ROOT / "manifests/hello", args=["you"], timeout=5.0)
    assert result["logs"]["stdout"].startswith("Hello, you")


def test_job_is_followed_awaited_and_stopped(client):
    job_id = client.submit_code("import time; print('up'); time.sleep(200)")["job_id"]
    assert next(client.stream_logs(job_id))[1].startswith("up")
    assert client.get_status(job_id)["status"] == "running"
    with pytest.raises(TimeoutError, match="still running"):
        client.wait_for_completion(job_id, timeout=0.1)
    with pytest.raises(sandrun.ConflictError):
        client.verify(job_id)
    client.stop(job_id)
    assert client.wait_for_completion(job_id)["termination"] == "cancelled"
    assert client.get_logs(job_id)["stdout"].startswith("up")
    assert client.verify(job_id)["termination"] == "cancelled"


def test_output_of_any_name_is_downloaded_and_verified(client, tmp_path):
    name = "a b?#%2Fé"
    code = f"open({name!r}, 'wb').write(open('in', 'rb').read())"
    job_id = client.run_and_wait(code, files={"in": b"\xff\0"})["job_id"]
    assert client.download_file(job_id, name, tmp_path / name) == b"\xff\0"
    client.verify(job_id, tmp_path)
    (tmp_path / name).write_text("other")
    with pytest.raises(VerificationError, match="differs"):
        client.verify(job_id, tmp_path)


def test_stream_goes_on_after_a_lost_connection(service, relay):
    client, texts = SandrunClient(relay.url), ""
    job_id = client.submit_code(f"print('one')\n{gate('streamed')}\nprint('two')")["job_id"]
    for _, text in client.stream_logs(job_id):
        texts += text
        if texts == "one\n":
            relay.cut()
            service.open_gate("streamed")
    assert texts == "one\ntwo\n"


def test_queued_job_is_awaited_across_a_restart(start_service):
    service = start_service(workers=1)
    service.settings["port"] = service.url.rpartition(":")[2]
    service.begin("import time; time.sleep(200)")
    client = SandrunClient(service.url)
    job_id = client.submit_code("print('late')")["job_id"]
    service.stop()
    with subprocess.Popen(service.command, env=service.variables) as service.process:
        texts = [text for _, text in client.stream_logs(job_id)]
        service.stop()
    assert "".join(texts) == "late\n"


def test_retry_after_is_waited_out_within_max_wait(start_service, caplog):
    service = start_service(quota_concurrent_jobs=1)
    blocker = service.begin("import time; time.sleep(200)")
    with pytest.raises(sandrun.RateLimitError, match="concurrent") as refused:
        SandrunClient(service.url, max_wait=0).submit_code("")
    assert refused.value.retry_after == 2

    caplog.set_level("INFO", "sandrun.client")
    caplog.handler.addFilter(
        lambda line: "trying again" in line.msg and service.http.delete(f"/jobs/{blocker}")
    )
    assert SandrunClient(service.url).run_and_wait("print(1)")["logs"]["stdout"] == "1\n"
    assert len(caplog.records) == 1


@pytest.mark.parametrize(
    ("act", "error", "message"),
    [
        (lambda c: c.get_status("job-0"), sandrun.NotFoundError, "expired"),
        (lambda c: c.get_status("../health"), sandrun.NotFoundError, "not a job's id"),
        (lambda c: list(c.stream_logs("job-0")), sandrun.NotFoundError, "expired"),
        (lambda c: c.submit_code("", memory_mb=9999), sandrun.BadRequestError, "512 at most"),
        (lambda c: c.submit_code("", timout=1), sandrun.BadRequestError, "did you mean timeout"),
        (lambda c: c.submit_code("", "cobol"), sandrun.BadRequestError, "has python3"),
        (lambda c: c.submit_directory("/no/such"), sandrun.BadRequestError, "cannot read /no/such"),
        (lambda c: c.run_and_wait(), sandrun.BadRequestError, "code or directory"),
        (lambda c: c.submit_code("#" * 2**21, storage_mb=1), sandrun.TooLargeError, "storage_mb"),
    ],
)
def test_errors_are_typed(client, act, error, message):
    with pytest.raises(error, match=message):
        act(client)


def test_wrong_token_worker_and_address_are_told(service):
    with pytest.raises(sandrun.UnauthorizedError):
        SandrunClient(service.url, token="wrong").submit_code("")
    with pytest.raises(VerificationError, match="is from worker"):
        SandrunClient(service.url, worker_id="A" * 43 + "=").run_and_wait("")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(sandrun.UnreachableError, match="refused"):
            SandrunClient(f"127.0.0.1:{closed.getsockname()[1]}").submit_code("")


@pytest.mark.parametrize(
    ("true", "false", "message"),
    [
        (base64.b64encode(b"honest"), base64.b64encode(b"forged"), "stdout differs"),
        (b'"exit_code":3', b'"exit_code":0', "in exit_code"),
        (b"honest file", b"forged file", "output a differs"),
    ],
)
def test_forged_answer_is_found(relay, true, false, message):
    relay.forgeries[true] = false
    client = SandrunClient(relay.url)
    with pytest.raises(VerificationError, match=message):
        job = client.run_and_wait("printf honest; echo honest file > a; exit 3", "sh")
        client.download_file(job["job_id"], "a")


def test_result_of_another_job_is_found(service, client):
    other = service.run("print('other')")["job_id"]
    original = client._remote.transport.document
    client._remote.transport.document = lambda *a, **k: original(*a, **k) | {"job_id": other}
    with pytest.raises(VerificationError, match="other files"):
        client.run_and_wait("print('mine')")


def test_interface_is_whole():
    assert all(hasattr(sandrun, name) for name in sandrun.__all__)
