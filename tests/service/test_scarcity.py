"""Full filesystems, and callers who hold on to what they get."""

import socket
import sqlite3
import subprocess
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import pytest

from sandrun import SandrunClient
from tests.harness import ADMIN, NO_QUOTAS, Service, gate, refusal, until


@contextmanager
def small_filesystem(place):
    place.mkdir(exist_ok=True)
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=24m,mode=755", "small", place], check=True)
    try:
        yield place
    finally:
        subprocess.run(["umount", "--lazy", place], check=True)


def fill(place):
    with suppress(OSError), open(place / "filler", "wb", 0) as file:
        while True:
            file.write(bytes(4096))
    return place / "filler"


@pytest.mark.parametrize(("directory", "who"), [("runtime_dir", {}), ("state_dir", ADMIN)])
def test_full_directory_gives_503_and_corrupts_nothing(tmp_path, directory, who):
    with (
        small_filesystem(tmp_path / "small") as place,
        Service(**NO_QUOTAS | {directory: place}) as own,
    ):
        own.http.headers.update(who)
        before = own.run("print('before'); open('f', 'w').write('kept')")["job_id"]
        caught = own.begin(
            f"{gate('caught')}\nprint('x' * 99999); open('f', 'w').write('y' * 99999)"
        )
        until(lambda: own.process_named("caught"))
        filler = fill(place)

        for answer in (
            own.http.post("/run", json={"code": "1"}),
            own.upload(b"1" * 99999, name="main.py"),
        ):
            assert "storage is full" in refusal(answer, 503)
            assert answer.headers["Retry-After"]
        own.open_gate("caught")
        until(lambda: not own.process_named("caught"))
        assert own.http.get(f"/download/{before}/f?keep=1").text == "kept"
        if who:
            for path, fields in [
                ("/api/v1/admin/api-keys", {"name": "a", "scopes": ["chat"]}),
                ("/api/v1/channels", {}),
                ("/api/tasks", {"prompt": "a"}),
            ]:
                assert "storage is full" in refusal(own.http.post(path, json=fields), 503)

        filler.unlink()
        assert "storage is full" in own.end_of(caught)["error"]
        own.assert_healthy()
        assert "Traceback" not in own.log
        own.stop()
        for file in place.rglob("*.sqlite"):
            with closing(sqlite3.connect(file)) as database:
                assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        with SandrunClient(own.start().url, token="the-admin-token") as client:
            assert client.download_file(before, "f") == b"kept"
            assert client._remote.result(caught)[0]["status"] == "failed"


def connect(service, source):
    address = (service.http.base_url.host, service.http.base_url.port)
    return socket.create_connection(address, source_address=(source, 0))


def test_idle_connections_are_bounded_for_each_address(start_service):
    own = start_service(connections_per_address=5, trusted_proxies="127.0.0.3")
    with ExitStack() as held:
        for source in ["127.0.0.2"] * 5 + ["127.0.0.3"] * 9:
            held.enter_context(connect(own, source)).sendall(b"GET /health HTTP/1.1\r\nHo")
        own.assert_healthy()
        with connect(own, "127.0.0.2") as further:
            assert b"429 Too Many Requests" in (answer := further.recv(1000))
        assert b"has 5 connections already" in answer
        assert own.client("127.0.0.3").get("/health").is_success

    def is_let_in():
        with connect(own, "127.0.0.2") as again, suppress(ConnectionError):
            again.sendall(b"GET /health HTTP/1.1\r\nHost: a\r\n\r\n")
            return b" 200 " in again.recv(1000)

    until(is_let_in)
    for _ in range(20):  # closed ones count no longer
        with own.client("127.0.0.4") as http:
            assert http.get("/health").is_success


def test_stalled_uploads_are_bounded_for_each_address_and_leave_nothing(start_service):
    own = start_service()
    head = (
        b"POST /submit HTTP/1.1\r\nHost: a\r\nContent-Length: 999999\r\n"
        b"Content-Type: multipart/form-data; boundary=b\r\n\r\n"
        b'--b\r\nContent-Disposition: form-data; name="files"; filename="a"\r\n\r\n'
    )

    def uploads():
        return list(Path(own.runtime).rglob("*.upload"))

    with ExitStack() as held:
        for _ in range(4):
            held.enter_context(connect(own, "127.0.0.2")).sendall(head + b"x" * 1000)
        until(lambda: len(uploads()) == 4)
        further = own.client("127.0.0.2").post("/run", json={"code": "1"})
        assert "Too many concurrent uploads" in further.json()["reason"]
        own.assert_healthy()
    until(lambda: not uploads())
