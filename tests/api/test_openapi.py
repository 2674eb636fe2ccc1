import re
import subprocess
import sys

import pytest

from sandrun.api.app import create_app
from tests.harness import ADMIN, NO_QUOTAS
from tests.models.hub import Hub


def test_every_route_of_the_application_is_described(service):
    paths = service.http.get("/openapi.json").json()["paths"]
    served = {
        (re.sub(r"<(\w+:)?(\w+)>", r"{\2}", rule.rule), method.lower())
        for rule in create_app(None).url_map.iter_rules()
        for method in rule.methods - {"HEAD", "OPTIONS"}
    }
    assert served == {(path, method) for path, operations in paths.items() for method in operations}
    assert all(each["summary"] for operations in paths.values() for each in operations.values())


@pytest.fixture
def hub():
    with Hub() as served:
        yield served


@pytest.mark.timeout(900)
def test_schemathesis_finds_no_fault(start_service, hub, tmp_path):
    nowhere = {"authenticated_network_allow": "", "hf_endpoint": hub.url}
    service = start_service(authenticated_timeout=2, **nowhere, **NO_QUOTAS)
    job_id = service.run("print(1); open('a', 'w').write('x')")["job_id"]
    (tmp_path / "schemathesis.toml").write_text(
        f"""
        [dictionaries]
        jobs = {{ values = ["{job_id}"] }}
        files = {{ values = ["a"] }}
        [parameters]
        "path.job_id" = {{ dictionary = "jobs", probability = 0.7 }}
        "path.path" = {{ dictionary = "files", probability = 0.7 }}
        """
    )
    checks = "not_a_server_error,status_code_conformance,response_schema_conformance"
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"{service.url}/openapi.json"]
    command += ["--checks", checks, "--seed", "1", "--max-examples", "10", "--no-color"]
    command += ["--header", f"Authorization: {ADMIN['Authorization']}"]
    command += ["--exclude-path-regex", "/events$|^/auth/login$|install-git"]  # endless, or outward
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert int(re.search(r"(\d+) generated", done.stdout)[1]) > 500
    assert "Traceback" not in service.log
