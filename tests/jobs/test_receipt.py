"""Receipts hold up under `sandrun verify`, and under the recipes of docs/receipts.md."""

import base64
import hashlib
import io
import json
import re
import subprocess
import tarfile

import pytest

from tests.harness import ROOT, sandrun, tar_of

MANIFEST = {
    "entrypoint": "go.sh",
    "nonce": "né",
    "timeout": 5.0,
    "warm": True,
    "gpu": {"required": False, "min_vram_gb": 8.0, "device_id": None},
}
SCRIPT = "#!/bin/sh\necho out; echo err >&2; mkdir d; echo 1 > d/f; echo 2 > stdout\n"


@pytest.fixture
def job(service, tmp_path):
    """Leaves project/, job.tgz, receipt.json and outputs/ in `tmp_path`."""
    project = tmp_path / "project"
    (project / "data").mkdir(parents=True)
    (project / "go.sh").write_text(SCRIPT)
    (project / "go.sh").chmod(0o755)
    (project / "data/é.txt").write_text("unused")
    (project / "job.json").write_text(json.dumps(MANIFEST))
    subprocess.run(["tar", "czf", "job.tgz", "project"], cwd=tmp_path, check=True)
    job = service.upload((tmp_path / "job.tgz").read_bytes()).json()
    (tmp_path / "receipt.json").write_bytes(service.http.get(f"/receipt/{job['job_id']}").content)
    with tarfile.open(
        fileobj=io.BytesIO(service.http.get(f"/download/{job['job_id']}").content)
    ) as tar:
        for member in tar:
            (path := tmp_path / "outputs" / member.name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(tar.extractfile(member).read())
    return job


@pytest.fixture
def verify(tmp_path):
    return lambda *options: sandrun("verify", "receipt.json", *options, cwd=tmp_path)


def complaint(result):
    assert (result.returncode, result.stdout) == (1, "")
    assert "Traceback" not in result.stderr
    return result.stderr


def recipe(word):
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/receipts.md").read_text(), re.DOTALL)
    return next(block for block in blocks if word in block)


def test_receipt_states_the_result(service, job, tmp_path):
    envelope = json.loads((tmp_path / "receipt.json").read_text())
    assert envelope["payloadType"] == "application/vnd.in-toto+json"
    assert envelope["signatures"][0]["sig"] == job["worker_metadata"]["signature"]
    statement = json.loads(base64.b64decode(envelope["payload"]))
    assert statement["_type"] == "https://in-toto.io/Statement/v1"
    contents = {
        "stdout": b"out\n",
        "stderr": b"err\n",
        "outputs/d/f": b"1\n",
        "outputs/stdout": b"2\n",
    }
    assert statement["subject"] == [
        {"name": name, "digest": {"sha256": hashlib.sha256(content).hexdigest()}}
        for name, content in contents.items()
    ]
    said = statement["predicate"]
    assert (said["job_id"], said["job_hash"], said["nonce"]) == (
        job["job_id"],
        job["job_hash"],
        "né",
    )
    assert (said["exit_code"], said["termination"]) == (0, "exited")
    assert said["cpu_seconds"] == job["execution_metadata"]["cpu_seconds"]
    assert said["limits"] == {"timeout": 5, "memory_mb": 512, "cpu_seconds": 10, "storage_mb": 100}
    assert said["submitted_at"] <= said["started_at"] <= said["finished_at"]
    assert len(said["environment"]["digest"]) == 64
    assert said["isolation"]["seccomp"] == "allowlist"


@pytest.mark.parametrize("inputs", ["project", "job.tgz"])
def test_verify_accepts_the_true_files(service, job, verify, inputs):
    result = verify(
        *("--worker-id", service.worker_id, "--outputs", "outputs"),
        *("--inputs", inputs, "--manifest", "project/job.json"),
    )
    assert result.returncode == 0, result.stderr
    assert job["job_id"] in result.stdout
    assert "2 match" in result.stdout


def test_verify_reads_a_receipt_that_powershell_saved(job, verify, tmp_path):
    receipt = tmp_path / "receipt.json"
    receipt.write_text(
        json.dumps(json.loads(receipt.read_text()), indent=2), "utf-16", newline="\r\n"
    )
    assert "any key passes without --worker-id" in verify().stdout


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("echo 3 > outputs/d/f", "output d/f differs"),
        ("rm outputs/stdout", "output stdout is missing"),
        ("echo >> project/data/*", "other inputs"),
        ("chmod -x project/go.sh", "other inputs"),
        ("mv project/data project/moved", "other inputs"),
        ("touch project/more", "other inputs"),
        ("echo {} > project/job.json", "another manifest"),
        ("echo {} > receipt.json", "not a receipt"),
        (": > receipt.json", "not valid JSON"),
    ],
)
def test_verify_notices_a_change(job, verify, tmp_path, change, message):
    subprocess.run(change, shell=True, cwd=tmp_path, check=True)
    result = verify("--outputs", "outputs", "--inputs", "project", "--manifest", "project/job.json")
    assert message in complaint(result)


def test_verify_notices_a_forgery_and_another_worker(job, verify, tmp_path):
    assert "is from worker" in complaint(
        verify("--worker-id", base64.b64encode(bytes(32)).decode())
    )
    envelope = json.loads((tmp_path / "receipt.json").read_text())
    forged = base64.b64decode(envelope["payload"]).replace(b'"exit_code":0', b'"exit_code":1')
    envelope["payload"] = base64.b64encode(forged).decode()
    (tmp_path / "receipt.json").write_text(json.dumps(envelope))
    assert "altered" in complaint(verify())


def test_openssl_checks_the_signature_as_documented(service, job, tmp_path):
    script = f"WORKER_ID={service.worker_id}\n{recipe('openssl pkeyutl')}"
    assert b"Verified Successfully" in subprocess.check_output(
        ["bash", "-ec", script], cwd=tmp_path
    )


def test_job_hash_can_be_recomputed_as_documented(job, tmp_path):
    printed = subprocess.check_output(["bash", "-ec", recipe("job_hash")], cwd=tmp_path / "project")
    assert printed.decode().strip() == job["job_hash"]


def test_job_hash_covers_the_manifest_and_every_file(service):
    base = {"main.py": "", "other": "#x"}
    uploads = [
        (base, None),
        (base, {"args": ["a"]}),
        (base, {"stdin": "a"}),
        (base | {"other": "#y"}, None),
        (base | {"other": {"mode": 0o644}}, None),
        (base | {"other": {"mode": 0o755}}, None),
        ({"main.py": "", "renamed": "#x"}, None),
    ]
    hashes = {
        service.upload(tar_of(files), manifest).json()["job_hash"] for files, manifest in uploads
    }
    assert len(hashes) == len(uploads)
