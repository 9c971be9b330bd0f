"""Fingerprints of named blocks, by which a peer that has a segment shows another its false ones."""

from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

from blake3 import blake3

from p2pfountain.errors import FountainError
from p2pfountain.runtime import bits
from p2pfountain.swarm import messages
from p2pfountain.swarm.uncoded import BlockWriter, payload_of
from p2pfountain.swarm.upload.encoder_cache import EncoderCache, Key, Loader
from p2pfountain.wire.session import Session

_STEP = 256  # blocks coded at a time
_FEW = 8  # blocks that cost less than a job would


def fingerprint(blocks: Iterable[memoryview]) -> bytes:
    hasher = blake3()
    for view in blocks:
        hasher.update(view)
    return hasher.digest(messages.FINGERPRINT_SIZE)


def true_fingerprint(writer: BlockWriter, stream: int, positions: int) -> bytes:
    """The fingerprint that those blocks have if they are true."""
    size = writer.block_size

    def blocks() -> Iterable[memoryview]:
        for first, length in bits.runs(positions):
            for start in range(first, first + length, _STEP):
                count = min(_STEP, first + length - start)
                out = memoryview(bytearray(count * size))
                payload_of(writer, stream, start, count).write(stream, start, count, out, size)
                yield out

    return fingerprint(blocks())


class _Audit(NamedTuple):
    segment: int
    tag: int
    stream: int
    positions: int


class Auditor:
    """Answers one peer's audits, with one job at a time, so that it cannot take the workers from others."""

    def __init__(self, cache: EncoderCache, loader: Loader, session: Session) -> None:
        self._cache, self._loader, self._session = cache, loader, session
        self._audits: deque[_Audit] = deque()
        self._busy = False

    def on_audit(self, segment: int, tag: int, stream: int, positions: int) -> None:
        encoder = self._cache.peek(Key(self._loader, segment))
        if encoder and positions.bit_count() <= _FEW and not self._busy:
            answer = true_fingerprint(encoder, stream, positions)
            self._session.send(messages.audit_reply(segment, tag, answer))
        elif self._loader.inventory.has(segment) and len(self._audits) < messages.MAX_AUDITS:
            self._audits.append(_Audit(segment, tag, stream, positions))
            self._next()

    def _next(self) -> None:
        while self._audits and not self._loader.inventory.has(self._audits[0].segment):
            self._audits.popleft()
        if self._busy or not self._audits or self._session.closed:
            return
        inventory, segment, self._busy = self._loader.inventory, self._audits[0].segment, True
        batch, blocks = [], 0
        while self._audits and self._audits[0].segment == segment and blocks < messages.MAX_POSITION:
            batch.append(self._audits.popleft())
            blocks += batch[-1].positions.bit_count()
        code, coder = inventory.code(segment), inventory.coder

        def work() -> list[bytes]:
            # Taken here, so that the jobs waiting for a worker hold no memory.
            buffer = coder.take(code.composite_size)
            try:
                inventory.read(segment, buffer)
                encoder = code.encoder_in(buffer)
                return [true_fingerprint(encoder, audit.stream, audit.positions) for audit in batch]
            finally:
                coder.give(buffer)

        def done(now: float, answers: list[bytes]) -> None:
            for audit, answer in zip(batch, answers, strict=False):
                self._session.send(messages.audit_reply(segment, audit.tag, answer))
            self._busy = False
            self._next()

        def failed(now: float, error: FountainError) -> None:
            self._loader.on_unreadable(now, segment, error)
            self._audits.clear()
            done(now, [])

        self._loader.scope.submit(work, done, failed)
