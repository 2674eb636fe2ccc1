"""Works out how a model is to run: with what context, on which GPUs, and in how much memory."""

import os
from typing import Annotated, Literal

import psutil
from msgspec import Meta, Struct

from sandrun.config import MB
from sandrun.environments.gpu_pool import GpuPool
from sandrun.environments.gpus import Gpu
from sandrun.errors import BadRequestError
from sandrun.models.gguf import Header

_VENDORS = {"cuda": "nvidia", "rocm": "amd"}
USUAL_CONTEXT, _USUAL_EMBEDDING_CONTEXT = 4096, 2048
_BATCH = 512
_PROCESS_MB, _DRIVER_MB = 200, 1024


class Options(Struct, frozen=True, kw_only=True, omit_defaults=True):
    gpu_type: Literal["cuda", "rocm", "none"] | None = None
    gpu_layers: Annotated[int, Meta(ge=0, le=10_000)] | None = None
    context_size: Annotated[int, Meta(ge=16, le=1 << 24)] | None = None
    """For each request."""

    parallel: Annotated[int, Meta(ge=1, le=32)] | None = None


class Placement(Struct, frozen=True):
    context_size: int
    parallel: int
    embedding: bool
    needs_pooling: bool
    gpus: list[Gpu]
    gpu_layers: int
    memory_mb: int
    vram_mb: int


def usual_threads() -> int:
    return min(psutil.cpu_count(logical=False) or 1, len(os.sched_getaffinity(0)), 64)


def place(
    header: Header, size: int, embedding: bool, options: Options, pool: GpuPool, has_gpu_build: bool
) -> Placement:
    """The memory is an estimate: weights, the attention cache, and a batch's activations."""
    usual = _USUAL_EMBEDDING_CONTEXT if embedding else USUAL_CONTEXT
    context, parallel = (
        options.context_size or min(header.context_length, usual),
        options.parallel or 1,
    )
    if context > header.context_length:
        raise BadRequestError(
            f"context_size is {context}, but the model was trained for {header.context_length}"
        )
    batch = context if embedding else min(context, _BATCH)  # an embedding needs its text at once
    held_mb = (size + header.cache_bytes_per_token * context * parallel) // MB
    working_mb = 4 * batch * (header.vocabulary + 32 * header.width + 8 * context) // MB

    offered = _offered(options, pool, has_gpu_build)
    layers = (999 if options.gpu_layers is None else options.gpu_layers) if offered else 0
    moved_mb = round(held_mb * min(layers / (header.layers + 1), 1))
    vram_mb = moved_mb + working_mb if offered else 0
    fitting = [gpu for gpu in offered if gpu.model.vram_mb >= vram_mb]
    fitting.sort(key=lambda gpu: (not pool.is_free(gpu), gpu.model.vram_mb))
    memory_mb = held_mb - moved_mb + working_mb + _PROCESS_MB + (_DRIVER_MB if offered else 0)
    return Placement(
        context,
        parallel,
        embedding,
        not header.pools,
        fitting[:1] or offered,
        layers,
        memory_mb,
        vram_mb,
    )


def _offered(options: Options, pool: GpuPool, has_gpu_build: bool) -> list[Gpu]:
    """Unasked, only an operator's own build gets GPUs: the extra's is for CPUs."""
    if options.gpu_type == "none" or options.gpu_layers == 0:
        return []
    vendor: str | None
    if options.gpu_type is None:
        vendor = pool.gpus[0].model.vendor if pool.gpus and has_gpu_build else None
    else:
        vendor = _VENDORS[options.gpu_type]
    gpus = [gpu for gpu in pool.gpus if gpu.model.vendor == vendor]
    if options.gpu_type and not gpus:
        raise BadRequestError(f"gpu_type is {options.gpu_type}, but this host has no such GPU")
    return gpus
