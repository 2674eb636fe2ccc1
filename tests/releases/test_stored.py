"""What users stored with an earlier release opens whole. Its keys were made for this test alone."""

import json
import subprocess
from pathlib import Path

import pytest

from tests.accounts.people import bearer
from tests.harness import sandrun
from tests.releases.record import FOR_EVER, answer

RELEASES = pytest.mark.parametrize(
    "folder", sorted(Path(__file__).parent.glob("[0-9]*")), ids=lambda folder: folder.name
)


def as_far_as(old, new):
    """The new answer, without the fields that have been added since."""
    if isinstance(old, dict) and isinstance(new, dict):
        return {key: as_far_as(old[key], new[key]) for key in old if key in new}
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return list(map(as_far_as, old, new))
    return new


@RELEASES
def test_state_directory_opens_whole(start_service, tmp_path, folder):
    told = json.loads((folder / "expected.json").read_text())
    (state := tmp_path / "state").mkdir()
    subprocess.run(
        ["tar", "xpf", folder / "state.tar.xz", "--numeric-owner", "-C", state], check=True
    )
    own = start_service(state_dir=state, **FOR_EVER)
    own.http.headers.update(bearer(told["key"]))
    assert own.worker_id == told["worker_id"]
    for path, old in told["answers"].items():
        assert as_far_as(old, answer(own.http.get(path))) == old, path
    job_id = own.http.post("/jobs", json={"module_id": "kept"}).json()["id"]
    assert own.end_of(job_id)["status"] == "completed"


@RELEASES
def test_receipt_verifies(tmp_path, folder):
    worker_id = json.loads((folder / "expected.json").read_text())["worker_id"]
    (tmp_path / "made.txt").write_text("é")
    done = sandrun(
        "verify", folder / "receipt.json", "--worker-id", worker_id, "--outputs", tmp_path
    )
    assert done.returncode == 0, done.stderr
