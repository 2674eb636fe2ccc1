"""The life of llama.cpp's processes."""

import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import openai
import psutil
import pytest

from tests.environments.stand_ins import with_gpus
from tests.harness import ADMIN, gate, refusal, sandrun, until
from tests.models.convert import convert
from tests.models.host import ENDLESS, ModelHost, openai_client, problem, readable_folder

# Stands in for a llama-server, to show what one is given. Its log comes back with the failure.
SPY = """#!/bin/sh
echo "$@"
for model; do :; done
head -c 4 "$model"; echo
(echo >>"$model") 2>/dev/null || echo read-only
echo $(ls /dev | grep nvidia) "$CUDA_VISIBLE_DEVICES" ${#LLAMA_API_KEY} $(ls /opt/llama/bin)
exit 3
"""


@pytest.fixture
def spy():
    with readable_folder() as folder:
        (program := folder / "llama-server").write_text(SPY)
        program.chmod(0o755)
        yield program


def test_model_loads_on_demand_into_a_sandbox(host):
    assert host.loaded() == {}
    with ThreadPoolExecutor() as pool:
        assert {got.status_code for got in pool.map(host.complete, ["gpt"] * 3)} == {200}
    [process] = host.processes()
    status = Path(f"/proc/{process.pid}/status").read_text()
    assert all(
        line in status for line in ("Seccomp:\t2", "NoNewPrivs:\t1", "CapEff:\t0000000000000000")
    )
    assert process.uids().real > 1_900_000_000
    assert [
        line.split()[0]
        for line in Path(f"/proc/{process.pid}/net/dev").read_text().splitlines()[2:]
    ] == ["lo:"]
    assert process.net_connections("inet") == []
    container = host.loaded()["gpt"]
    assert (container["state"], container["labels"]) == (
        "running",
        {"sovereign-engine.model-id": host.id_of("gpt")},
    )
    removal = host.service.http.delete(f"/api/admin/models/{host.id_of('gpt')}", headers=ADMIN)
    assert "stop it first" in refusal(removal, 409)
    host.stop("gpt")
    assert (host.processes(), host.models()["gpt"]["loaded"]) == ([], False)


def test_sigkill_in_mid_stream_is_an_error_event_and_the_model_comes_back(host):
    client, before = openai_client(host.service.url), host.usage(ADMIN)
    stream = client.completions.create(model="gpt", stream=True, **ENDLESS)
    next(stream)
    host.processes()[0].kill()
    with pytest.raises(openai.APIError, match="stopped before it had answered"):
        list(stream)
    assert host.usage(ADMIN)[1] == before[1] + 5
    assert host.complete().json()["choices"][0]["text"] == " the capital of the"
    host.processes()[0].kill()
    until(lambda: "again in 1 s" in host.service.log)
    until(lambda: host.loaded()["gpt"]["healthy"])
    assert host.loaded()["gpt"]["restarts"] == 2


def test_options_take_effect(host):
    assert "trained for 1024" in refusal(host.start("gpt", context_size=4096))
    assert "no such GPU" in refusal(host.start("gpt", gpu_type="cuda"))
    assert (
        host.start("gpt", context_size=256, parallel=2)
        .json()["container"]
        .startswith("sovereign-llamacpp-")
    )
    assert "(256 tokens)" in problem(host.complete(prompt="a " * 300), 400)["message"]
    with host.generating() as one, host.generating() as other:
        assert "choices" in next(one)
        assert "choices" in next(other)
        assert host.waiting() == 0
    assert len(host.processes()) == 1
    host.start("gpt")
    host.stop("gpt")


def test_failed_load_returns_the_end_of_the_log(host, gguf):
    cut = gguf.with_name("cut.gguf")
    cut.write_bytes(gguf.read_bytes()[:5_000_000])
    host.add("cut", cut)
    assert "corrupted or incomplete" in refusal(host.start("cut"), 502)
    assert "corrupted or incomplete" in problem(host.complete("cut"), 502)["message"]
    assert not host.models()["cut"]["started"]
    cut.unlink()
    assert "No such file" in problem(host.complete("cut"), 400)["message"]


def test_split_model_runs_from_any_of_its_parts(host):
    with readable_folder() as folder:
        convert(folder / "split.gguf", split_max_tensors=30)
        parts = sorted(folder.iterdir())
        host.add("split", parts[1])
        assert host.models()["split"]["size_bytes"] == sum(part.stat().st_size for part in parts)
        assert host.complete("split").json()["choices"][0]["text"] == " the capital of the"
        host.stop("split")


def test_idle_time_counts_from_the_end_of_the_last_request(start_host, gguf):
    host = start_host(model_idle_seconds=0.2)
    host.add("gpt", gguf)
    with host.generating() as events:
        assert all("choices" in next(events) for _ in range(150))
    until(lambda: not host.loaded())
    assert host.processes() == []


def test_least_recently_used_makes_room_but_a_started_one_does_not(start_host, gguf):
    host = start_host(model_memory_mb=1090)
    for name in "abc":
        host.add(name, gguf)
    for name in "abac":
        assert host.complete(name).status_code == 200
    assert list(host.loaded()) == ["a", "c"]
    estimate = host.loaded()["a"]["memory_mb"]
    assert all(each.memory_info().rss < estimate << 20 for each in host.processes())
    for name in "ac":
        host.start(name)
    assert "stop one" in problem(host.complete("b"), 409)["message"]
    assert "model_memory_mb is 1090" in refusal(host.start("b", parallel=32), 409)


def test_no_process_outlives_the_service_and_started_models_come_back(start_host, gguf):
    host = start_host()
    for name in ("kept", "passing"):
        host.add(name, gguf)
    host.start("kept", context_size=512)
    host.complete("passing")
    processes = host.processes()
    host.service.stop(signal.SIGKILL)
    assert (len(processes), psutil.wait_procs(processes, timeout=60)[1]) == (2, [])
    host.service.start()
    until(lambda: host.loaded().get("kept", {}).get("healthy"))
    assert [(name, each["context_size"]) for name, each in host.loaded().items()] == [("kept", 512)]


def test_sigterm_lets_a_generation_end(start_host, gguf):
    host = start_host(drain_seconds=100)
    host.add("gpt", gguf)
    host.start("gpt", context_size=256)
    with host.generating() as events:
        host.service.process.terminate()
        assert list(events)[-1] == "[DONE]"


def test_configured_program_gets_its_flags_its_file_and_its_gpus(spy, gguf, tmp_path):
    with with_gpus(tmp_path, llama_server=spy) as service:
        host = ModelHost(service)
        host.add("gpt", gguf)
        log = refusal(
            host.start("gpt", gpu_type="cuda", gpu_layers=3, context_size=256, parallel=2), 502
        ).splitlines()
        on_cpu = refusal(host.start("gpt", gpu_type="none"), 502).splitlines()
    assert "exited with code 3" in log[0]
    assert "--ctx-size 512 --parallel 2 --n-gpu-layers 3" in log[1]
    assert log[2:] == ["GGUF", "read-only", "nvidia-uvm nvidia1 nvidiactl GPU-t4 32 llama-server"]
    assert ("--n-gpu-layers 0" in on_cpu[1], on_cpu[-1]) == (True, " 32 llama-server")


def test_load_that_hangs_is_given_up(spy, start_host, gguf):
    spy.write_text("#!/bin/sh\necho stuck; sleep 100")
    host = start_host(llama_server=spy, model_load_seconds=2)
    host.add("gpt", gguf)
    assert refusal(host.start("gpt"), 502).endswith("2 s. The end of its log:\nstuck")


def test_jobs_and_models_take_turns_on_a_gpu(gguf, tmp_path):
    with with_gpus(tmp_path) as service, ThreadPoolExecutor() as pool:
        host, needs = ModelHost(service), {"device_id": 2}
        host.add("gpt", gguf)
        host.start("gpt", gpu_type="rocm")
        job = service.begin(gate("on-the-gpu"), gpu=needs)
        assert (host.loaded()["gpt"]["gpus"], service.status(job, 0.5)["status"]) == ([2], "queued")
        host.stop("gpt")
        until(lambda: service.process_named("on-the-gpu"))
        answer = pool.submit(host.complete)
        until(lambda: host.loaded().get("gpt", {}).get("state") == "created")
        assert host.processes() == []
        service.open_gate("on-the-gpu")
        assert answer.result().status_code == 200
        assert service.run("", gpu=needs)["gpu"]["device_id"] == 2
        assert host.loaded() == {}


def test_root_manages_models_by_command_without_a_token(start_host, gguf, tmp_path):
    host = start_host()
    variables = host.service.variables | {"SANDRUN_PORT": str(host.service.http.base_url.port)}

    def models(*arguments):
        done = sandrun("models", *arguments, variables=variables)
        return done.stdout + done.stderr

    os.link(gguf, private := tmp_path / "mine.gguf")  # in a folder that is closed to the service
    assert "Added mine" in models("add", private)
    assert "is taken" in models("add", private)
    assert "Added open" in models("add", gguf, "--name", "open")
    [copy] = host.state.glob("data/models/*/*.gguf")
    assert models("start", "mine", "--parallel", 2) == "mine is ready\n"
    assert models("list").split() == [
        "started",
        "159",
        "MB",
        "mine",
        "unloaded",
        "159",
        "MB",
        "open",
    ]
    assert host.complete("mine").status_code == 200
    assert "stop it first" in models("remove", "mine")
    assert "did you mean mine" in models("stop", "mein")
    for command, name in [("stop", "mine"), ("remove", "mine"), ("remove", "open")]:
        models(command, name)
    assert (host.models(), copy.exists(), gguf.exists()) == ({}, False, True)
    assert "not a GGUF model" in models("add", sys.executable)
    assert host.admin("GET", "/api/v1/admin/api-keys") == []
