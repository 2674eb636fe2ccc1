"""Each stated limit refuses an input that is far beyond it, within a cap on memory and CPU time."""

import gzip
import io
import json
import lzma
import os
import subprocess
import sys
import tarfile
import zipfile

import pytest

from sandrun.formats import archives
from sandrun.formats.bundle import Bundle
from tests.harness import ROOT, link_to, tar_of

MB = 1 << 20
CAPPED = """
import resource, sys, psutil
from tests.fuzz.targets import TARGETS
data = sys.stdin.buffer.read()
room, used = psutil.Process().memory_info().vms + (150 << 20), sum(psutil.Process().cpu_times()[:2])
resource.setrlimit(resource.RLIMIT_AS, (room, room))
resource.setrlimit(resource.RLIMIT_CPU, (int(used) + 10,) * 2)
TARGETS[sys.argv[1]][0](data)
"""


def header(name, size, kind=tarfile.REGTYPE):
    member = tarfile.TarInfo(name)
    member.size, member.type = size, kind
    return member.tobuf(tarfile.GNU_FORMAT)


def gigabyte_behind(head):
    return gzip.compress(head) + gzip.compress(bytes(16 * MB)) * 64


def zip_of(names, content=b""):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as made:
        for name in names:
            made.writestr(name, content)
    return packed.getvalue()


def xz_with_a_huge_dictionary():
    """Its header asks the reader for 1.5 GB."""
    packed = bytearray(lzma.compress(tar_of({"a": ""}, "w"), filters=[{"id": lzma.FILTER_LZMA2}]))
    packed[16] = 37
    packed[20:24] = zipfile.crc32(packed[12:20]).to_bytes(4, "little")
    return bytes(packed)


def request(**fields):
    return json.dumps({"code": "1"} | fields).encode()


BEYOND = {
    "tar bomb": ("archive", lambda: gigabyte_behind(header("a", 1024 * MB)), "storage_mb"),
    "padding": ("archive", lambda: gigabyte_behind(header("a", 0)), "storage_mb"),
    "long name": ("archive", lambda: gigabyte_behind(header("a", 1024 * MB, b"L")), "tar header"),
    "pax header": ("archive", lambda: gigabyte_behind(header("a", 1024 * MB, b"x")), "tar header"),
    "xz dictionary": ("archive", xz_with_a_huge_dictionary, "memory"),
    "zip bomb": ("archive", lambda: zip_of("a", bytes(200 * MB)), "storage_mb"),
    "zip index": ("archive", lambda: zip_of(map(str, range(100_000))), "10,000 files"),
    "files": (
        "archive",
        lambda: tar_of(dict.fromkeys(map(str, range(12_000)), "")),
        "10,000 files",
    ),
    "repeats": ("archive", lambda: gzip.compress(header("a", 0) * 10_000) * 100, "10,000 files"),
    "depth": ("archive", lambda: tar_of({"a/" * 20_000 + "b": ""}), "64 levels"),
    "path": ("archive", lambda: tar_of({"a" * 50_000: ""}), "too long"),
    "links": (
        "archive",
        lambda: tar_of({str(n): link_to(f"{n + 1}/../{n + 1}") for n in range(9000)}),
        "loop",
    ),
    "manifest": ("manifest", lambda: b'{"args": [' + b'"",' * 5_000_000 + b'""]}', "1 MB"),
    "nesting": ("manifest", lambda: b'{"env": ' + b"[" * 900_000, "not valid JSON"),
    "tiny values": ("request", lambda: request(args=[[]] * 3_000_000), "1 MB"),
    "inline files": (
        "request",
        lambda: request(files=dict.fromkeys(map(str, range(10**6)), "")),
        "10,000 files",
    ),
    "cases": ("request", lambda: request(cases=[{}] * 200_000), "cases"),
    "arguments": ("request", lambda: request(args=["a" * 900_000]), "100,000 bytes"),
    "patterns": ("request", lambda: request(outputs=["*"] * 100_000), "outputs"),
    "requirements": ("pip", lambda: b"a\n" * 2_000_000, "limit"),
    "module.json": ("module", lambda: b'{"inputs": [' + b"{}," * 5_000_000 + b"{}]}", "limit"),
}


@pytest.mark.parametrize("name", BEYOND)
def test_is_refused_by_name_under_a_cap(name):
    target, make, named = BEYOND[name]
    command = [sys.executable, "-c", CAPPED, target]
    done = subprocess.run(command, input=make(), capture_output=True, cwd=ROOT)
    last = done.stderr.decode().strip().rpartition("\n")[2]
    assert last.startswith("sandrun.errors."), (done.returncode, last)
    assert named in last, last


def test_xz_at_its_highest_level_and_in_several_streams_is_within_the_limit():
    packed = tar_of({"a": os.urandom(300_000), "b": "b"}, "w")
    halves = [lzma.compress(half, preset=9) for half in (packed[:99_999], packed[99_999:])]
    bundle = Bundle(io.BytesIO(), 1)
    assert archives.unpack(io.BytesIO(bytes(4).join(halves)), "it", bundle.tree)
    assert bundle.find("b") == b"b"
