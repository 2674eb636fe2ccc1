"""Packs outputs as tar.gz while they are sent."""

import tarfile
import zlib
from collections.abc import AsyncIterator, Iterable, Iterator

import trio

from sandrun.jobs.record import Output, Record
from sandrun.storage.spool import CHUNK, Spool

_GZIP = 16 + zlib.MAX_WBITS


async def tarball(spool: Spool, record: Record, outputs: Iterable[Output]) -> AsyncIterator[bytes]:
    compressor = zlib.compressobj(zlib.Z_BEST_SPEED, wbits=_GZIP)
    batch = bytearray()
    for piece in _tar(spool, record, outputs):
        batch += piece
        if len(batch) >= CHUNK:
            yield await trio.to_thread.run_sync(compressor.compress, batch)
            batch.clear()
    yield compressor.compress(batch) + compressor.flush()


def _tar(spool: Spool, record: Record, outputs: Iterable[Output]) -> Iterator[bytes]:
    for output in outputs:
        member = tarfile.TarInfo(output.path)
        member.size = output.size
        member.mode = 0o755 if output.executable else 0o644
        member.mtime = int(record.finished_at or 0)
        yield member.tobuf(tarfile.PAX_FORMAT, "utf-8")
        yield from spool.chunks(record.id, "outputs", output.start, output.size)
        yield bytes(-output.size % tarfile.BLOCKSIZE)
    yield bytes(2 * tarfile.BLOCKSIZE)
