import json

import pytest
import websocket

from tests.harness import PATIENCE, refusal, until

# Goes on one step each time that the test sends it SIGUSR1.
STEPPED = """
    import os, signal
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
    with open("/proc/self/comm", "w") as name:
        name.write("stepped")
    for fd, data in {}:
        signal.sigwait([signal.SIGUSR1])
        os.write(fd, data)
"""


def stepped(service, *writes):
    job_id = service.begin(STEPPED.format(list(writes)))
    process = until(lambda: service.process_named("stepped"))
    return job_id, lambda: process.send_signal(10)


def connect(service, path):
    return websocket.create_connection(service.ws_url + path, timeout=PATIENCE)


def frames(socket):
    return list(iter(socket.recv, ""))


def test_both_streams_come_in_order_of_arrival(service):
    writes = [(1, b"a"), (2, b"b"), (1, b"c"), (2, b"d"), (2, b"e"), (1, b"f")]
    job_id, step = stepped(service, *writes)
    for count in range(1, 7):
        step()
        until(lambda count=count: len(service.http.get(f"/logs/{job_id}").text) == count)
    service.end_of(job_id)
    text = service.http.get(f"/logs/{job_id}")
    assert (text.text, text.headers["Content-Type"]) == ("abcdef", "text/plain; charset=utf-8")
    as_json = service.http.get(f"/logs/{job_id}", headers={"Accept": "application/json"}).json()
    assert (as_json["stdout"], as_json["stderr"]) == ("acf", "bde")
    assert service.http.get(f"/logs/{job_id}?stream=stderr").content == b"bde"
    assert "".join(frames(connect(service, f"/stream/{job_id}"))) == "abcdef"


def test_websocket_gets_each_line_while_the_job_runs(service):
    job_id, step = stepped(service, (1, b"one\n"), (2, b"two\n"), (1, b"three\n"))
    step()
    service.wait_for_text(job_id, "one")
    socket = connect(service, f"/logs/{job_id}/stream")
    assert socket.recv() == "one\n"
    socket.send("ignored")
    step()
    assert socket.recv() == "two\n"
    assert service.status(job_id)["status"] == "running"
    step()
    assert frames(socket) == ["three\n"]


def test_character_split_between_writes_is_decoded_whole(service):
    job_id, step = stepped(service, (1, b"<\xe2\x82"), (1, b"\xac>\xe2"))
    socket = connect(service, f"/stream/{job_id}")
    step()
    assert socket.recv() == "<"
    assert service.http.get(f"/logs/{job_id}").text == "<"
    step()
    assert "".join(frames(socket)) == "€>\ufffd"


def test_typed_frames(service):
    job_id, step = stepped(service, (2, b"oops"))
    socket = connect(service, f"/stream/{job_id}?format=json")
    first = json.loads(socket.recv())
    assert (first["type"], first["job"]["status"]) == ("status", "running")
    step()
    text, end = map(json.loads, frames(socket))
    assert text == {"type": "stderr", "data": "oops"}
    assert end == {"type": "end", "job": service.status(job_id)}


@pytest.mark.parametrize("query", ["follow=1", "follow=true&stream=stdout"])
def test_follow_streams_until_the_end(service, query):
    job_id, step = stepped(service, (1, b"one\n"), (1, b"two\n"))
    with service.http.stream("GET", f"/logs/{job_id}?{query}") as response:
        assert response.headers["X-Accel-Buffering"] == "no"
        lines = response.iter_lines()
        step()
        assert next(lines) == "one"
        step()
        assert list(lines) == ["two"]


def test_followers_that_join_at_any_time_lose_and_double_nothing(service):
    job_id = service.begin("for n in range(30_000): print(n, 'é')")
    sockets = [connect(service, f"/stream/{job_id}") for _ in range(5)]
    expected = "".join(f"{n} é\n" for n in range(30_000))
    assert all("".join(frames(socket)) == expected for socket in sockets)


def test_reader_that_never_reads_stalls_no_job(service):
    job_id = service.begin("yes | head -c 10000000; yes | head -c 10000000 >&2", interpreter="sh")
    socket = connect(service, f"/stream/{job_id}")
    assert service.end_of(job_id)["status"] == "completed"
    service.assert_healthy()
    socket.shutdown()


def test_follower_is_told_when_the_job_is_cancelled(service):
    job_id, _ = stepped(service, (1, b""))
    socket = connect(service, f"/stream/{job_id}?format=json")
    socket.recv()
    service.http.delete(f"/jobs/{job_id}")
    assert json.loads(frames(socket)[-1])["job"]["termination"] == "cancelled"


def test_unknown_job_and_bad_query_are_refused(service):
    with pytest.raises(websocket.WebSocketBadStatusException, match="404"):
        connect(service, "/stream/job-0")
    job_id = service.run("")["job_id"]
    assert "stream" in refusal(service.http.get(f"/logs/{job_id}?stream=both"))


def test_default_format_can_be_json(start_service):
    own = start_service(logs_default_format="json")
    path = f"/logs/{own.run('print(1)')['job_id']}"
    assert own.http.get(path).json()["stdout"] == "1\n"
    assert own.http.get(path, headers={"Accept": "text/plain"}).text == "1\n"
