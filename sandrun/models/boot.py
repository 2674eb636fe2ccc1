"""Runs in a model's sandbox: takes the model's files from the service, and becomes llama.cpp.

Its arguments are the program, or - for xllamacpp, and then those of `llama-server`.
"""

from __future__ import annotations

import argparse
import os
import signal
import socket
import sys


def take_files() -> str:
    """Returns the first. They come as descriptors, so no directory of the host is shown."""
    with socket.socket(fileno=3) as service:
        fds = socket.recv_fds(service, 1, 253)[1]
    names = [f"model-{number:05}-of-{len(fds):05}.gguf" for number in range(1, len(fds) + 1)]
    for number, fd in enumerate(fds):
        os.set_inheritable(fd, True)
        os.symlink(f"/proc/self/fd/{fd}", names[number])
    return names[0]


def serve_from_package(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser()
    for flag in ("model", "host", "pooling"):
        parser.add_argument(f"--{flag}")
    for flag in ("ctx-size", "parallel", "n-gpu-layers", "threads", "threads-http", "cache-ram"):
        parser.add_argument(f"--{flag}", type=int)
    parser.add_argument("--ubatch-size", type=int, default=512)
    parser.add_argument("--batch-size", type=int, default=2048)
    for flag in ("embeddings", "jinja", "slots", "no-webui"):
        parser.add_argument(f"--{flag}", action="store_true")
    given = parser.parse_args(arguments)

    import xllamacpp

    params = xllamacpp.CommonParams()
    params.model.path, params.hostnames = given.model, [given.host]
    params.api_keys = [os.environ["LLAMA_API_KEY"]]
    params.n_ctx, params.n_parallel = given.ctx_size, given.parallel
    params.n_batch, params.n_ubatch = given.batch_size, given.ubatch_size
    params.n_gpu_layers, params.cache_ram_mib = given.n_gpu_layers, given.cache_ram
    params.cpuparams.n_threads = params.cpuparams_batch.n_threads = given.threads
    params.n_threads_http = given.threads_http
    params.use_jinja, params.endpoint_slots, params.ui = (
        given.jinja,
        given.slots,
        not given.no_webui,
    )
    params.embedding = given.embeddings
    if given.pooling:
        kinds = xllamacpp.llama_pooling_type
        params.pooling_type = getattr(kinds, f"LLAMA_POOLING_TYPE_{given.pooling.upper()}")
    try:
        server = xllamacpp.Server(params)  # it serves from threads, for as long as it exists
    except RuntimeError:
        sys.exit(1)  # llama.cpp has printed the cause
    while server:
        signal.pause()


def main() -> None:
    os.umask(0)  # the service has another uid, and nobody else can reach this directory
    program, *arguments = sys.argv[1:]
    arguments += ["--model", take_files()]
    if program == "-":
        serve_from_package(arguments)
    else:
        os.execv(program, [program, *arguments])


if __name__ == "__main__":
    main()
