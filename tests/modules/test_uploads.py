import os
import socket

from tests.accounts.people import bearer, signed
from tests.harness import ADMIN, gate, refusal, until

OWNER, OTHER = (bearer(signed(sub=number, scope="*")) for number in (1, 2))
READER = """
    import pathlib, subprocess
    path = pathlib.Path(inputs["path"]).resolve()
    said = subprocess.run(["head", "-c4", path], capture_output=True, text=True).stdout
    others = len(os.listdir("/uploads"))
    yield {"said": said, "writable": os.access(path, os.W_OK), "others": others}
"""


def test_upload_is_readable_in_its_owners_jobs_alone(host):
    host.install(READER, "reader", inputs=[{"id": "path"}])
    upload = host.upload("../.évil\\na me.txt", b"mine", OWNER).json()
    host.upload("unnamed", b"", OWNER)
    assert upload["filename"] == "na me.txt"
    assert host.outcome("reader", OWNER, inputs={"path": upload["path"]}) == [
        {"said": "mine", "writable": False, "others": 1}
    ]
    on_the_host = str(host.state / "data/uploads" / upload["upload_id"])
    for who, path in [
        (OTHER, upload["path"]),
        (ADMIN, upload["path"]),
        (OWNER, on_the_host),
        (OWNER, "/etc/shadow"),
    ]:
        assert host.outcome("reader", who, inputs={"path": path}) == [
            {"said": "", "writable": False, "others": 0}
        ]


def test_job_keeps_an_upload_that_is_deleted_and_then_lets_go(host):
    host.install(
        f"{gate('holder')}\nyield {{'size': os.path.getsize(inputs['paths'][0])}}",
        "holder",
        inputs=[{"id": "paths", "type": "json"}],
    )
    upload = host.upload("big", os.urandom(20_000_000), OWNER).json()
    job_id = host.start("holder", OWNER, inputs={"paths": [upload["path"]]})
    for _ in range(2):
        assert host.service.http.delete(
            f"/uploads/{upload['upload_id']}", headers=OWNER
        ).json() == {"status": "deleted"}
    host.service.open_gate("holder")
    host.end_of(job_id)
    assert host.results(job_id) == [{"size": 20_000_000}]
    assert list(host.state.glob("data/attachments/*")) == []


def test_oversized_upload_is_refused_in_mid_stream(start_host):
    host = start_host(uploads_max_bytes=1_000_000)
    part = b'--b\r\nContent-Disposition: form-data; name="file"; filename="a"\r\n\r\n' + bytes(
        1_100_000
    )
    with socket.create_connection(("127.0.0.1", host.service.http.base_url.port)) as line:
        line.sendall(
            f"POST /uploads HTTP/1.1\r\nHost: x\r\nAuthorization: {ADMIN['Authorization']}\r\n"
            "Content-Type: multipart/form-data; boundary=b\r\nTransfer-Encoding: chunked\r\n\r\n"
            f"{len(part):x}\r\n".encode()
            + part
            + b"\r\n"
        )
        assert line.recv(12) == b"HTTP/1.1 413"
    assert host.upload("a", bytes(1_000_000)).status_code == 200
    assert len(list(host.state.glob("data/uploads/*"))) == 1
    assert "named file" in refusal(
        host.service.http.post("/uploads", files={"files": b""}, headers=ADMIN)
    )


def test_quota_is_the_owners(start_host):
    host = start_host(owner_uploads_mb=1)
    assert host.upload("a", bytes(700_000), OWNER).status_code == 200
    assert "quota of 1 MB" in refusal(host.upload("b", bytes(700_000), OWNER), 413)
    assert host.upload("b", bytes(700_000), OTHER).status_code == 200


def test_upload_expires(start_host):
    host = start_host(uploads_ttl_hours=2 / 3600)
    path = f"/uploads/{host.upload('a', b'x').json()['upload_id']}"
    assert host.admin("GET", path)["size_bytes"] == 1
    until(lambda: not list(host.state.glob("data/uploads/*")))
    assert host.service.http.get(path, headers=ADMIN).status_code == 404


def test_callbacks_are_stored_listed_and_deleted(host):
    http = host.service.http
    fields = [
        {"callback_id": name, "source": source, "status": "done", "payload": {"n": [1]}}
        for name, source in ("ax", "bx", "by")
    ]
    ids = [http.post("/callbacks", json=each, headers=OWNER).json()["id"] for each in fields]

    def listed(query):
        return [
            ids.index(each["id"])
            for each in http.get(f"/callbacks?{query}", headers=OWNER).json()["callbacks"]
        ]

    assert (listed(""), listed("source=x"), listed("callback_id=b&source=y")) == (
        [2, 1, 0],
        [1, 0],
        [2],
    )
    assert fields[0].items() <= http.get(f"/callbacks/{ids[0]}", headers=OWNER).json().items()
    assert http.delete(f"/callbacks/{ids[0]}", headers=OWNER).json() == {
        "id": ids[0],
        "status": "deleted",
    }
    assert listed("") == [2, 1]
    assert (
        http.post("/callbacks", json={"payload": {"a": "x" * 300_000}}, headers=OWNER).status_code
        == 413
    )
