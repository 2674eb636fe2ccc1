"""Jobs with GPUs, on stand-ins."""

import pytest

from tests.environments.stand_ins import with_gpus
from tests.harness import ADMIN, refusal, until

LOOK = """
    import glob, os
    plain = "null zero full random urandom shm fd stdin stdout stderr dri".split()
    nodes = [n for n in glob.glob("/dev/*") + glob.glob("/dev/dri/*") if n[5:] not in plain]
    print({node[5:]: open(node, "r+b", 0).read(1) for node in sorted(nodes)})
    print(os.getenv("CUDA_VISIBLE_DEVICES"), len(glob.glob("/sys/devices/virtual/kfd/*")))
    open("/dev/shm/x", "w"), open("/dev/null", "w"), open("/dev/stdout", "w")
    print(os.access("/dev", os.W_OK))
"""


@pytest.fixture(scope="module")
def host(tmp_path_factory):
    with with_gpus(tmp_path_factory.mktemp("gpus")) as service:
        yield service


def test_both_vendors_are_discovered(host):
    assert [list(gpu.values()) for gpu in host.http.get("/environments").json()["gpus"]] == [
        [0, "nvidia", "Tesla T4", 15360, "12.4", "7.5"],
        [1, "nvidia", "NVIDIA A100-SXM4-40GB", 40960, "12.4", "8.0"],
        [2, "amd", "AMD gfx1201", 32624, None, None],
    ]


@pytest.mark.parametrize(
    ("gpu", "seen"),
    [
        (None, "{}\nNone 0"),
        (
            {"device_id": 0},
            r"{'nvidia-uvm': b'', 'nvidia1': b'\x00', 'nvidiactl': b''}" "\nGPU-t4 0",
        ),
        ({"device_id": 2}, "{'dri/renderD128': b'', 'kfd': b''}\nNone 1"),
    ],
)
def test_job_sees_only_the_nodes_of_its_own_gpu(host, gpu, seen):
    assert host.output_of(LOOK, gpu=gpu) == f"{seen}\nFalse\n"


@pytest.mark.parametrize(
    ("needs", "device_id"),
    [
        ({}, 0),
        ({"min_vram_gb": 16}, 0),
        ({"min_vram_gb": 24}, 2),
        ({"min_vram_gb": 24, "cuda_version": "11.8"}, 1),
        ({"compute_capability": 8.0, "cuda_version": 12.4}, 1),
        ({"cuda_version": "12.10"}, None),
    ],
)
def test_smallest_gpu_that_fits_is_given(host, needs, device_id):
    job = host.run("", gpu=needs)
    assert (job["status"], job["gpu"] and job["gpu"]["device_id"]) == ("completed", device_id)
    assert host.predicate_of(job)["gpu"] == job["gpu"]


def test_required_gpu_that_does_not_exist_is_refused_with_each_shortfall(host):
    needs = {"required": True, "min_vram_gb": 24, "compute_capability": "9.0"}
    assert refusal(host.http.post("/run", json={"code": "", "gpu": needs})) == (
        "gpu is required, but no GPU fits: GPU 0 (Tesla T4) has 15 GB; "
        "GPU 1 (NVIDIA A100-SXM4-40GB) has compute_capability 8.0; "
        "GPU 2 (AMD gfx1201) has no compute_capability"
    )


def test_a_gpu_serves_one_job_at_a_time_and_holds_up_no_other(host):
    code, needs = "import time; print('up'); time.sleep(300)", {"device_id": 0}
    first, second, third = (host.begin(code, gpu=needs) for _ in range(3))
    host.wait_for_text(first, "up")
    assert host.run("", gpu={"required": True})["gpu"]["device_id"] == 2
    assert [host.status(job_id)["status"] for job_id in (second, third)] == ["queued"] * 2
    for job_id in (second, first):
        host.http.delete(f"/jobs/{job_id}")
    until(lambda: host.status(third)["status"] == "running")
    host.http.delete(f"/jobs/{third}")


def test_operator_can_keep_gpus_from_anonymous_callers(tmp_path):
    job = {"code": "", "gpu": {"required": True}}
    with with_gpus(tmp_path, gpu_access="authenticated") as service:
        assert "anonymous jobs get no GPU" in refusal(service.http.post("/run", json=job))
        assert service.http.post("/run", json=job, headers=ADMIN).json()["gpu"]
