"""Fingerprints of named blocks, by which a peer that has a segment shows another its false ones."""

from collections import deque
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

from blake3 import blake3

from p2pfountain.codes.encoder import Encoder
from p2pfountain.errors import FountainError
from p2pfountain.runtime import bits
from p2pfountain.runtime.jobs import Job
from p2pfountain.swarm import messages
from p2pfountain.wire.session import Session

if TYPE_CHECKING:
    from p2pfountain.swarm.share import Share

_STEP = 256  # blocks coded at a time
_FEW = 8  # blocks that cost less than a job would


def fingerprint(blocks: Iterable[memoryview]) -> bytes:
    hasher = blake3()
    for view in blocks:
        hasher.update(view)
    return hasher.digest(messages.FINGERPRINT_SIZE)


def true_fingerprint(encoder: Encoder, stream: int, positions: int) -> bytes:
    size = encoder.block_size
    out = memoryview(bytearray(min(_STEP, positions.bit_count()) * size))

    def blocks() -> Iterable[memoryview]:
        for first, length in bits.runs(positions):
            for start in range(first, first + length, _STEP):
                count = min(_STEP, first + length - start)
                encoder.write(stream, start, count, out, size)
                yield out[: count * size]

    return fingerprint(blocks())


class _Question(NamedTuple):
    segment: int
    tag: int
    stream: int
    positions: int


class Auditor:
    """Answers one peer, with one job at a time, so that it cannot take the workers from the others."""

    def __init__(self, share: "Share", session: Session) -> None:
        self._share, self._session = share, session
        self._questions: deque[_Question] = deque()
        self._busy = False

    def ask(self, segment: int, tag: int, stream: int, positions: int) -> None:
        encoder = self._share.host.library.peek(self._share, segment)
        if encoder and positions.bit_count() <= _FEW and not self._busy:
            self._session.send(messages.finding(segment, tag, true_fingerprint(encoder, stream, positions)))
        elif self._share.have >> segment & 1 and len(self._questions) < messages.MAX_AUDITS:
            self._questions.append(_Question(segment, tag, stream, positions))
            self._next()

    def _next(self) -> None:
        if self._busy or not self._questions or self._session.closed:
            return
        share, segment, self._busy = self._share, self._questions[0].segment, True
        batch, blocks = [], 0
        while self._questions and self._questions[0].segment == segment and blocks < messages.MAX_POSITION:
            batch.append(self._questions.popleft())
            blocks += batch[-1].positions.bit_count()
        code, coder = share.code(segment), share.host.coder

        def work() -> list[bytes]:
            # Taken here, so that the jobs waiting for a worker hold no memory.
            buffer = coder.take(code.composite_size)
            try:
                share.read(segment, buffer)
                encoder = code.encoder_in(buffer)
                return [true_fingerprint(encoder, asked.stream, asked.positions) for asked in batch]
            finally:
                coder.give(buffer)

        def done(now: float, answers: list[bytes]) -> None:
            for asked, answer in zip(batch, answers, strict=False):
                self._session.send(messages.finding(segment, asked.tag, answer))
            self._busy = False
            self._next()

        def failed(now: float, error: FountainError) -> None:
            share.on_unreadable(now, segment, error)
            self._questions.clear()
            done(now, [])

        share.host.jobs.append(Job(share, work, done, failed))
