"""Who gets jobs, and whose results count. A stand-in with a listed key plays a dishonest worker."""

import hashlib
import json
import os
import secrets
import subprocess

import msgspec
import pytest
import trio
from msgspec.structs import replace

from sandrun.errors import SetupError
from sandrun.jobs import receipt
from sandrun.jobs.key import generate_key
from sandrun.jobs.record import Output
from sandrun.pool import messages as say
from sandrun.pool import names
from sandrun.pool.jetstream import JetStream
from sandrun.pool.link import Link, NoAnswerError
from sandrun.pool.members import read_listings
from sandrun.pool.tape import Kind, TapeReader, TapeWriter
from sandrun.sandbox.plan import Ending
from tests.harness import ADMIN, gate, until
from tests.pool.cluster import Pool

SAID, FILE = b"forged\n", b"content"


@pytest.fixture(scope="module")
def pool():
    with Pool(spare=1) as started:
        yield started


async def connect(pool, key):
    link = Link(pool.urls, key)
    await trio.to_thread.run_sync(until, lambda: link.fault != "it has not connected yet")
    return link


def sha256(data):
    return hashlib.sha256(data).hexdigest()


async def send_result(
    pool, job_id, signer=None, said=SAID, file=FILE, path="out", told=0, **signed
):
    jetstream, run = JetStream(link := await connect(pool, pool.keys[1])), secrets.token_hex(8)
    inputs = TapeReader(jetstream, names.tape(names.GATE, job_id), 0, 1 << 20)
    record = say.decode((await anext(inputs.frames()))[1], say.Brief).record
    record = replace(record, finished_at=1.0, ending=Ending("exited", 0))
    outputs = [Output(path, 0, len(FILE), False, sha256(FILE))]
    streams = {"stdout": sha256(SAID), "stderr": sha256(b"")}
    envelope = receipt.sign(signer or pool.keys[1], replace(record, **signed), outputs, streams)
    record.ending = Ending("exited", told)

    await jetstream.add(names.entries(link.name, job_id), say.encode(say.Started(run, 0)))
    tape = TapeWriter(jetstream, names.tape(link.name, run))
    await tape.write(Kind.STDOUT, said)
    await tape.write(
        Kind.OUTCOME, say.encode(say.Outcome(record, outputs, msgspec.json.encode(envelope)))
    )
    await tape.write(Kind.BYTES, file)
    await tape.write(Kind.END)
    await jetstream.add(names.entries(link.name, job_id), say.encode(say.Done(run, 0)))


@pytest.mark.parametrize(
    ("fraud", "reason"),
    [
        ({"signer": True}, "the receipt is from worker"),
        ({"id": "job-" + "0" * 32}, "that of another job"),  # replayed: the same files, run earlier
        ({"job_hash": "0" * 64}, "that of another job"),
        ({"said": b"other"}, "differ from those in the receipt"),
        ({"file": b"altered"}, "differs from its digest"),
        ({"file": b""}, "an output is missing"),
        ({"path": "../out"}, "leaves the job's folder"),
        ({"told": 1}, "record differs from the receipt"),
    ],
)
def test_forged_and_replayed_results_are_refused(pool, tmp_path, fraud, reason):
    gateway = pool.gateways[0]
    job_id, known = gateway.begin(f"{gate('honest')}\nprint('true')"), len(gateway.log)
    pool.worker_with("honest")
    fraud = fraud | {"signer": generate_key(tmp_path / "key")} if "signer" in fraud else fraud
    trio.run(lambda: send_result(pool, job_id, **fraud))
    assert reason in until(lambda: "refused" in gateway.log[known:] and gateway.log[known:])
    assert gateway.status(job_id)["termination"] is None
    pool.workers[0].open_gate("honest")
    assert gateway.end_of(job_id)["worker_metadata"]["worker_id"] == pool.workers[0].worker_id
    assert gateway.http.get(f"/logs/{job_id}").text == "true\n"


def test_the_same_result_without_a_fraud_counts(pool):
    job_id = pool.gateways[0].begin(gate("overtaken"))
    pool.worker_with("overtaken")
    trio.run(send_result, pool, job_id)
    job = pool.gateways[0].end_of(job_id)
    assert (job["status"], job["worker_metadata"]["worker_id"]) == (
        "completed",
        pool.keys[1].worker_id,
    )
    until(lambda: not pool.workers[0].process_named("overtaken"))
    assert pool.gateways[0].status(job_id) == job


async def test_nats_lets_in_listed_keys_alone_and_each_under_its_own_name(pool, tmp_path):
    assert "doesn't know this key" in (await connect(pool, generate_key(tmp_path / "key"))).fault
    link, other = await connect(pool, pool.keys[1]), names.name_of(pool.keys[0].worker_id)
    assert b"seq" in await link.request(names.entries(link.name, "job-a"), b"junk", 30)
    for subject in (
        *(names.entries(author, "job-a") for author in (names.GATE, other)),
        names.token("a", "b", 0),
        f"$JS.API.STREAM.PURGE.{names.LEDGER}",
    ):
        with pytest.raises(NoAnswerError):
            await link.request(subject, b"", 0.5)
    with pytest.raises(ValueError, match="not a nonce"):
        link._sign("DSSEv1 28 application/vnd.in-toto+json 2 {}")


def test_list_is_reloaded_and_endpoints_are_checked(pool):
    gateway, (real, spare) = pool.gateways[0], pool.listed
    assert [each["problem"] for each in pool.info()["workers"]] == [
        None,
        "its endpoint doesn't answer",
    ]
    assert pool.info()["workers"][0]["endpoint"] is None
    assert (
        gateway.http.get("/pool", headers=ADMIN).json()["workers"][0]["endpoint"]
        == real["endpoint"]
    )
    job_id = gateway.begin(gate("dropped"))
    pool.worker_with("dropped")

    pool.relist([spare | {"endpoint": real["endpoint"]}])
    until(
        lambda: (
            [each["problem"] for each in pool.info()["workers"]] == ["its endpoint has another key"]
        )
    )
    pool.workers[0].open_gate("dropped")
    until(lambda: "its worker is not listed" in gateway.log)
    pool.relist([{"worker_id": "short", "endpoint": real["endpoint"]}])
    until(lambda: "the workers stay as they were" in gateway.log)
    assert gateway.status(job_id, wait=3)["termination"] is None
    assert not pool.workers[0].process_named("dropped")

    pool.relist(pool.listed)
    pool.workers[0].open_gate("dropped")
    assert gateway.end_of(job_id)["status"] == "completed"


def test_gateway_needs_no_root(pool):
    """It gives root up before it runs, by the way that also reaches a checkout in a closed home."""
    code = (
        "import sys, pathlib; from sandrun.service.confinement import give_up_root; "
        "give_up_root(65534, [pathlib.Path(sys.argv[1])]); "
        "from sandrun.cli import main; main(sys.argv[2:])"
    )
    gateway = pool._gateway()
    for name in ("gateway.pem", "workers.json"):
        subprocess.run(["install", "-o", "65534", pool.folder / name, gateway.runtime], check=True)
    os.chown(gateway.runtime, 65534, 65534)
    gateway.settings["worker_key"] = gateway.runtime / "gateway.pem"
    gateway.command = [
        gateway.command[0],
        "-c",
        code,
        gateway.runtime,
        "pool",
        "--workers",
        gateway.runtime / "workers.json",
    ]
    with gateway:
        pool.wait_for_workers(1, gateway)
        gateway.assert_healthy()


@pytest.mark.parametrize(
    ("document", "named"),
    [
        ({}, "not a JSON list"),
        ([{"worker_id": "a", "endpoint": "http://a"}], "worker 1: 'a' is no worker id"),
        ([{"worker_id": "A" * 43 + "=", "endpoint": "a:1"}], "field endpoint"),
        ([{"worker_id": "A" * 43 + "=", "endpoint": "http://a"}] * 2, "worker 2: .* twice"),
        ([{"workerid": ""}], "did you mean worker_id"),
    ],
)
def test_fault_in_the_list_is_named(tmp_path, document, named):
    (tmp_path / "workers.json").write_text(json.dumps(document))
    with pytest.raises(SetupError, match=named):
        read_listings(tmp_path / "workers.json")
