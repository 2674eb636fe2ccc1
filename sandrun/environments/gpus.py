"""The host's GPUs: which there are, and which of them fit a job."""

import logging
import os
import shutil
import subprocess
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal
from xml.etree import ElementTree

from msgspec import Struct

from sandrun.config import MB
from sandrun.formats.manifest import GpuNeeds
from sandrun.sandbox.runtime import Device

log = logging.getLogger(__name__)

_KFD = "/sys/devices/virtual/kfd"
_NVIDIA_NODES = ("/dev/nvidiactl", "/dev/nvidia-uvm", "/dev/nvidia-uvm-tools")
_VRAM_HEAPS = ("1", "2")  # of a memory bank; the others are system memory and scratch space
_VRAM_SLACK = 0.92  # a card that is sold with 16 GB reports 15


class GpuModel(Struct, frozen=True):
    """What callers are told of a GPU."""

    device_id: int
    vendor: Literal["nvidia", "amd"]
    name: str
    vram_mb: int
    cuda_version: str | None = None
    compute_capability: str | None = None

    def shortfall(self, needs: GpuNeeds) -> str | None:
        """Why it doesn't fit, if it doesn't."""
        if needs.device_id not in (None, self.device_id):
            return f"is not device_id {needs.device_id}"
        if self.vram_mb < (needs.min_vram_gb or 0) * 1024 * _VRAM_SLACK:
            return f"has {self.vram_mb / 1024:.0f} GB"
        for field in ("cuda_version", "compute_capability"):
            own, wanted = getattr(self, field), getattr(needs, field)
            if wanted is not None and (own is None or _numbers(own) < _numbers(wanted)):
                return f"has {field} {own}" if own else f"has no {field}"
        return None


def _numbers(version: str | float) -> list[int]:
    """Major and minor."""
    text = version if isinstance(version, str) else f"{version:.3f}".rstrip("0")
    return [*(int(part or 0) for part in text.split(".")), 0][:2]


class Gpu(Struct, frozen=True):
    model: GpuModel
    device: Device
    variables: dict[str, str] = {}


def discover_gpus() -> list[Gpu]:
    """Numbers them from 0, NVIDIA's first. One that can't be used is logged and left out."""
    gpus: list[Gpu] = []
    for vendor, discover in (("NVIDIA", _nvidia), ("AMD", _amd)):
        try:
            for gpu in discover(gpus):
                if missing := [node for node in gpu.device.nodes if not os.path.exists(node)]:
                    log.warning("%s is left out: %s is missing", gpu.model.name, missing[0])
                else:
                    gpus.append(gpu)
        except (OSError, ValueError, KeyError, SyntaxError, subprocess.SubprocessError) as error:
            log.warning("cannot list %s GPUs, so jobs get none of them: %s", vendor, error)
    return gpus


def _ask(*command: str) -> str:
    return subprocess.run(command, capture_output=True, check=True, text=True, timeout=60).stdout


def _nvidia(found: Sequence[Gpu]) -> Iterator[Gpu]:
    if (smi := shutil.which("nvidia-smi")) is None:
        return
    # Only the first report has the device's minor number, and only the second its capability.
    text = _ask(smi, "--query", "--xml-format")
    report = ElementTree.fromstring(text[text.index("<") :])
    try:
        table = _ask(smi, "--query-gpu=uuid,compute_cap", "--format=csv,noheader")
    except subprocess.CalledProcessError:  # older drivers don't know the field
        table = ""
    rows = (line.partition(", ") for line in table.splitlines())
    capabilities = {uuid: value for uuid, _, value in rows if value[:1].isdigit()}
    cuda = report.findtext("cuda_version", "")
    shared = [node for node in _NVIDIA_NODES if node == _NVIDIA_NODES[0] or os.path.exists(node)]
    for card in report.iterfind("gpu"):
        uuid, memory = card.findtext("uuid", ""), card.findtext("fb_memory_usage/total", "")
        model = GpuModel(
            device_id=len(found),
            vendor="nvidia",
            name=card.findtext("product_name", "NVIDIA GPU"),
            vram_mb=int(memory.split()[0]) if memory[:1].isdigit() else 0,
            cuda_version=cuda if cuda[:1].isdigit() else None,
            compute_capability=capabilities.get(uuid),
        )
        node = f"/dev/nvidia{int(card.findtext('minor_number', ''))}"
        yield Gpu(model, Device((node, *shared)), {"CUDA_VISIBLE_DEVICES": uuid})


def _properties(folder: Path) -> dict[str, str]:
    lines = (folder / "properties").read_text().splitlines()
    return {name: value for name, _, value in (line.partition(" ") for line in lines)}


def _amd(found: Sequence[Gpu]) -> Iterator[Gpu]:
    paths = {_KFD: _KFD} | ({"/opt/rocm": "/opt/rocm"} if os.path.isdir("/opt/rocm") else {})
    for node in sorted(Path(_KFD, "kfd/topology/nodes").glob("*"), key=lambda n: int(n.name)):
        properties = _properties(node)
        if properties["simd_count"] == "0":  # a CPU
            continue
        banks = map(_properties, node.glob("mem_banks/*"))
        vram = sum(int(bank["size_in_bytes"]) for bank in banks if bank["heap_type"] in _VRAM_HEAPS)
        target = int(properties.get("gfx_target_version", 0))
        name = f"AMD gfx{target // 10000}{target // 100 % 100:x}{target % 100:x}"
        nodes = ("/dev/kfd", f"/dev/dri/renderD{int(properties['drm_render_minor'])}")
        yield Gpu(GpuModel(len(found), "amd", name, vram // MB), Device(nodes, paths))
