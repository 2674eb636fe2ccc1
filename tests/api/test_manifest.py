import pytest

from tests.harness import ADMIN, refusal, tar_of

MB = 1 << 20


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"entry_point": "x"}, "unknown manifest field entry_point; did you mean entrypoint?"),
        ({"file": {}}, "did you mean files?"),
        ({"memory_mb": 4096}, "memory_mb is 4096, but anonymous jobs may ask for 512 at most"),
        ({"timeout": 301}, "timeout is 301, but anonymous jobs may ask for 300 at most"),
        ({"cpu_seconds": 10.5}, "cpu_seconds is 10.5, but anonymous jobs may ask for 10 at most"),
        ({"storage_mb": 101}, "storage_mb is 101, but anonymous jobs may ask for 100 at most"),
        ({"timeout": 0}, "timeout: expected float > 0"),
        ({"memory_mb": 0}, "memory_mb: expected int >= 8"),
        ({"memory_mb": "lots"}, "memory_mb: expected int | null, got str"),
        ({"args": "one"}, "args: expected array"),
        ({"args": ["a\0"]}, "NUL"),
        ({"env": {"A=B": ""}}, "can't name a variable"),
        ({"interpreter": "cobol"}, "cobol is not available; this host has python3, node"),
        ({"entrypoint": "../main.py"}, "leaves the job's folder"),
        ({"entrypoint": "notes.txt"}, "name an interpreter for notes.txt"),
        ({"stdin": "a", "stdin_file": "main.py"}, "not both"),
        ({"stdin_file": "missing"}, "stdin_file missing is not a file of the upload"),
        ({"outputs": ["/etc/*"]}, "outputs pattern /etc/* leaves"),
        ({"environment": "ml"}, "no environment ml here; this host has default, data-science"),
        ({"requirements": "requirements.txt"}, "requirements.txt is not a file of the upload"),
        ({"requirements": "main.py"}, "must be a requirements.txt"),
        ({"network": {"alow": []}}, "network: unknown field alow; did you mean allow?"),
        ({"network": {"allow": ["https://a.example/"]}}, "without a scheme or a path"),
        ({"network": {"allow": ["a.example"]}}, "anonymous jobs may ask for no network"),
        ({"network": True}, "network: expected object"),
        ({"gpu": {"required": True}}, "gpu is required, but this host offers no GPU"),
        ({"gpu": {"cuda_version": "new"}}, "gpu: field cuda_version"),
        ({"cases": []}, "cases: expected array of length >= 1"),
        ({"cases": [{}] * 201}, "cases: expected array of length <= 200"),
        ({"cases": [{}, {"expected": ""}]}, "cases[1]: unknown field expected; did you mean exp"),
        ({"cases": [{"args": ["\0"]}]}, "NUL"),
        ({"cases": [{}], "outputs": ["a"]}, "a job with cases keeps no files"),
        ({"files": {"main.py": ""}}, "two files named main.py"),
        ({"code": 1}, "code: expected str"),
        ({"code": None}, 'give the program as "code"'),
    ],
)
def test_bad_field_is_named(service, fields, message):
    assert message in refusal(service.http.post("/run", json={"code": ""} | fields))


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (b"", "not valid JSON"),
        (b"{'code': 1}", "not valid JSON"),
        (b"[]", "must be a JSON object"),
        (b"[" * 100_000, "not valid JSON"),
        (b'{"code": "\xe9"}', "save it as UTF-8"),
        (b'{"code": "\\ud800"}', "not valid JSON"),
    ],
    ids=range(6),
)
def test_bad_document_is_named(service, body, message):
    assert message in refusal(service.http.post("/run", content=body))


def test_json_limits_refuse_by_name(service):
    def refused(**fields):
        return refusal(service.http.post("/run", json={"code": ""} | fields), 413)

    assert "16 MB" in refused(code="#" * 17 * MB)
    assert "stdin is over the limit of 10 MB" in refused(stdin="x" * (10 * MB + 1))
    assert "manifest is over" in refused(args=[[]] * MB)
    assert "10,000 files" in refused(files=dict.fromkeys(range(200_000), ""))
    assert "args and env" in refused(args=["x" * 200_000])


def test_missing_entrypoint_lists_the_upload(service):
    response = service.upload(tar_of({"mian.py": ""}), {"entrypoint": "main.py"})
    assert refusal(response).endswith("did you mean mian.py?")
    assert response.json()["details"] == "The upload holds mian.py."


@pytest.mark.parametrize(
    ("name", "code", "interpreter"),
    [
        ("main.py", "print(1)", "python3"),
        ("index.js", "console.log(1)", "node"),
        ("run.sh", "echo 1", "bash"),
    ],
)
def test_usual_entrypoints_need_no_manifest(service, name, code, interpreter):
    job = service.upload(code, name=name).json()
    assert (job["stdout"], job["execution_metadata"]["interpreter"]) == ("1\n", interpreter)


def test_arguments_variables_and_stdin_reach_a_shell_untouched(service):
    printed = service.output_of(
        'printf "%s|" "$@" "$NAME" "$(cat)"',
        interpreter="sh",
        entrypoint="-x",
        args=["a b", "$(id)", ""],
        env={"NAME": "é;"},
        stdin="in",
    )
    assert printed == "a b|$(id)||é;|in|"


def test_largest_stdin_arrives_whole(service):
    assert service.output_of("wc -c", interpreter="sh", stdin="x" * 10 * MB) == f"{10 * MB}\n"


def test_null_counts_as_not_given(service):
    assert service.run("1", timeout=None, gpu=None)["job_hash"] == service.run("1")["job_hash"]


def test_credential_raises_the_ceilings(service):
    fields = {"code": "x = b'x' * 600 * 2**20", "memory_mb": 2048, "storage_mb": 1024}
    assert service.http.post("/run", json=fields, headers=ADMIN).json()["status"] == "completed"
    over = service.http.post("/run", json=fields | {"timeout": 3601}, headers=ADMIN)
    assert "authenticated jobs may ask for 3600 at most" in refusal(over)


def test_ceilings_can_be_set(start_service):
    own = start_service(anonymous_timeout=0.3)
    assert own.run("import time; time.sleep(60)")["termination"] == "timeout"
    assert "0.3 at most" in refusal(own.http.post("/run", json={"code": "", "timeout": 1}))
