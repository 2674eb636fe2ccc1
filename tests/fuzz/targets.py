"""Our parsers, each with a few inputs that it takes. None may raise anything but a SandrunError."""

import base64
import io
import json
import os
import struct
import zipfile
from contextlib import contextmanager, suppress
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from sandrun.accounts.addresses import Addresses
from sandrun.accounts.tokens import open_signed
from sandrun.agents.reply import Reply
from sandrun.agents.roster import read_roster
from sandrun.config.loading import load_settings
from sandrun.environments.packages.recipe import read_requirements
from sandrun.errors import SandrunError
from sandrun.formats import archives, digest
from sandrun.formats.bundle import Bundle
from sandrun.formats.envelope import PAYLOAD_TYPE, signed_bytes
from sandrun.formats.manifest import decode_manifest
from sandrun.formats.verify import open_receipt
from sandrun.jobs.inline import decode_request
from sandrun.jobs.key import WorkerKey
from sandrun.jobs.patterns import Selection
from sandrun.models.gguf import read_header
from sandrun.modules.definition import read_definition, seconds_of
from sandrun.modules.sources import read_sources
from sandrun.network.fetch import web_address
from sandrun.pool.members import read_listings
from tests.harness import ROOT, link_to, tar_of

KEY = WorkerKey(Ed25519PrivateKey.from_private_bytes(bytes(32)))


@contextmanager
def as_file(data):
    with open(os.memfd_create("input"), "w+b", 0) as file:
        file.write(data)
        yield Path(f"/proc/self/fd/{file.fileno()}")


def from_file(read):
    def target(data):
        with as_file(data) as path:
            read(path)

    return target


def archive(data):
    tree = Bundle(io.BytesIO(), 1).tree
    archives.unpack(io.BytesIO(data), "it", tree)
    tree.enter(list(tree.tops())[-1])
    digest.job_hash("", tree.entries.values())
    for path in tree.entries:
        assert {"", ".", ".."}.isdisjoint(path.split("/")), path


def manifest(data):
    digest.manifest_digest(found := decode_manifest(data, "it"))
    Selection.of(found.outputs or []).after("a").after("b.txt")


def signed_statement(data):
    """Behind a signature that holds, which no mutation would otherwise get past."""
    payload, signature = (
        base64.b64encode(each).decode() for each in (data, KEY.sign(signed_bytes(data)))
    )
    signatures = [{"keyid": KEY.worker_id, "sig": signature}]
    envelope = {"payloadType": PAYLOAD_TYPE, "payload": payload, "signatures": signatures}
    open_receipt(json.dumps(envelope).encode(), None)


def gguf(path):
    with open(path, "rb") as file:
        read_header(file, "it")


def texts(data):
    text = data.decode("latin-1")  # as a header's
    Addresses(["127.0.0.1"]).of("127.0.0.1", [text])
    for read in (seconds_of, web_address, lambda text: open_signed(text, "secret")):
        with suppress(SandrunError):
            read(text)


def stream(data):
    with suppress(json.JSONDecodeError, UnicodeDecodeError, RecursionError):
        chunks = json.loads(data.decode())
        (reply := Reply(len, len)).add(chunks)
        reply.message()


def requirements(name):
    def target(data):
        first, _, second = data.partition(b"\f")
        read_requirements(name, lambda path: first if path == name else second)

    return target


def _zip():
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as made:
        made.writestr("top/é.py", "print(1)")
        made.writestr("top/b", "b" * 99, zipfile.ZIP_DEFLATED)
    return packed.getvalue()


def _gguf():
    def text(words):
        return struct.pack("<Q", len(words)) + words

    fields = text(b"general.architecture") + struct.pack("<I", 8) + text(b"a")
    fields += text(b"a.block_count") + struct.pack("<IIQI", 9, 4, 1, 2)
    return b"GGUF" + struct.pack("<IQQ", 3, 0, 2) + fields


_FILES = {"top/a": "1", "top/l": link_to("a"), "top/" + "é" * 99: ""}
_RECEIPT = (ROOT / "tests/releases/0.1/receipt.json").read_bytes()
_MANIFESTS = [path.read_bytes() for path in sorted(ROOT.glob("manifests/*/job.json"))]
_MANIFESTS.append(
    b'{"outputs": ["**/[a-c]*.txt"], "network": {"allow": ["*.a.org:80"]}, '
    b'"gpu": {"cuda_version": 12.1}}'
)

TARGETS = {
    "archive": (archive, [tar_of(_FILES, "w"), tar_of(_FILES), tar_of(_FILES, "w:xz"), _zip()]),
    "manifest": (manifest, _MANIFESTS),
    "request": (decode_request, [b'{"code": "1", "files": {"a": "b"}, "timeout": 1}']),
    "pip": (
        requirements("requirements.txt"),
        [b"a[b]>=1 ; os_name == 'posix' \\\n --hash=sha256:%064d # c\n-r d.txt\fe==2" % 0],
    ),
    "npm": (
        requirements("package.json"),
        [b'{"dependencies": {"a": "^1"}}\f{"packages": {"node_modules/a": {"version": "1"}}}'],
    ),
    "module": (read_definition, [(ROOT / "manifests/line-stats-module/module.json").read_bytes()]),
    "sources": (from_file(read_sources), [b"module_sources:\n- repo: http://a/b\n  modules: [c]"]),
    "settings": (
        from_file(lambda path: load_settings(path, {}, {})),
        [b'port = 1\ntrusted_proxies = ["::1"]\nrate_limit_chat = "1/day"'],
    ),
    "roster": (
        from_file(lambda path: read_roster(str(path))),
        [b"[providers.a]\nurl = 'http://a'\n[commands.b]\ncommand = ['c']"],
    ),
    "workers": (
        from_file(read_listings),
        [json.dumps([{"worker_id": KEY.worker_id, "endpoint": "http://a"}]).encode()],
    ),
    "receipt": (lambda data: open_receipt(data, None), [_RECEIPT]),
    "statement": (
        signed_statement,
        [
            base64.b64decode(json.loads(_RECEIPT)["payload"]).replace(
                json.loads(_RECEIPT)["signatures"][0]["keyid"].encode(), KEY.worker_id.encode()
            )
        ],
    ),
    "gguf": (from_file(gguf), [_gguf()]),
    "texts": (texts, [b"1h30m", b"http://a:b@[::1]:80/c", b"[::1]:80, 10.0.0.1", b"e30.e30"]),
    "stream": (
        stream,
        [b'[{"choices": [{"delta": {"tool_calls": [{"function": {"name": "b"}}]}}]}]'],
    ),
}


def feed(name, data):
    with suppress(SandrunError):
        TARGETS[name][0](data)
