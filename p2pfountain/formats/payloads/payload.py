"""Some or all of the bytes of a segment, compressed or not. docs/specs/payloads.md has the format."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

EVERY = -1  # as a set of groups or chunks
STORED = 0  # the level of a payload that is not compressed
_WINDOW_BITS = 23  # spans a segment
_CONTEXT = 4096  # bytes on each side of a range; more gained nothing on real archives
_SAMPLES, _SAMPLE_SIZE = 32, 2048
_LAZY_LEVELS = range(5, 13)  # those below take longer matches anyway, and those above weigh each one
_TRIAL_SIZE = 1 << 17
_WORTHWHILE = 0.97  # of the size

Range = tuple[int, int]  # its start and its end


class Selection(NamedTuple):
    """Which bytes of a segment: a set of its groups, and a set of the chunks in those. By default all."""

    size_bits: int = 0
    groups: int = EVERY
    chunks: int = EVERY
    has_context: bool = True  # the fetcher has all the other bytes before it unpacks


WHOLE = Selection()


class Description(NamedTuple):
    """Names a payload. Only `digest` says that two are equal, as zstd's versions differ in output."""

    selection: Selection
    level: int
    length: int
    digest: bytes


def is_compressible(data: memoryview) -> bool:
    """An estimate from samples, which costs a fiftieth of compressing a segment."""
    import zstandard

    step = max(len(data) // _SAMPLES, _SAMPLE_SIZE)
    sample = b"".join(data[at : at + _SAMPLE_SIZE] for at in range(0, len(data), step))
    return len(zstandard.compress(sample, 1)) < _WORTHWHILE * len(sample)


def is_sparse(data: memoryview) -> bool:
    """Whether over half of it seems to be zeros."""
    sample = data[:: max(len(data) // 1021, 1) | 1].tobytes()
    return 2 * sample.count(0) > len(sample)


def pack(segment: memoryview, ranges: Sequence[Range], level: int, has_context: bool) -> tuple[int, bytes]:
    """The payload of these ranges, and its level, which is STORED where compressing does not pay."""
    data = segment[slice(*ranges[0])] if len(ranges) == 1 else memoryview(_join(segment, ranges))
    if level != STORED and is_compressible(data):
        context = _join(segment, _around(ranges, len(segment))) if has_context else b""
        # zstd sizes its tables by the dictionary, so a small one made a large payload 20% larger.
        context = context if 2 * len(context) >= len(data) else b""
        packed = _compress(data, level, _shortest_match(data, level), context)
        if len(packed) < _WORTHWHILE * len(data):
            return level, bytes(
                memoryview(packed)
            )  # a copy, as the first may have kept the worst case's memory
    return STORED, bytes(data)


def _compress(data: memoryview, level: int, shortest_match: int, context: bytes = b"") -> bytes:
    import zstandard

    parameters = zstandard.ZstdCompressionParameters.from_level(
        level,
        source_size=len(data),
        dict_size=len(context),
        window_log=_WINDOW_BITS,
        **({"min_match": shortest_match} if shortest_match else {}),
    )
    prefix = zstandard.ZstdCompressionDict(context, zstandard.DICT_TYPE_RAWCONTENT) if context else None
    return zstandard.ZstdCompressor(dict_data=prefix, compression_params=parameters).compress(data)


def _shortest_match(data: memoryview, level: int) -> int:
    """In bytes, or 0 for the level's own. Among digits, short matches are chance, and cost a log up to 7%."""
    if level not in _LAZY_LEVELS or len(data) < 2 * _TRIAL_SIZE:
        return 0
    trial = data[(len(data) - _TRIAL_SIZE) // 2 :][:_TRIAL_SIZE]
    return min((5, 6), key=lambda length: len(_compress(trial, level, length)))


def unpack(
    payload: bytes | memoryview, level: int, ranges: Sequence[Range], has_context: bool, segment: memoryview
) -> bool:
    """Fill these ranges of `segment`. False if the payload does not fit.

    Nothing is written or decoded beyond the ranges, whatever the payload says of its size.
    """
    if level == STORED:
        if len(payload) != sum(end - start for start, end in ranges):
            return False
        at = 0
        for start, end in ranges:
            segment[start:end] = payload[at : at + end - start]
            at += end - start
        return True
    import zstandard

    context = _join(segment, _around(ranges, len(segment))) if has_context else b""
    prefix = zstandard.ZstdCompressionDict(context, zstandard.DICT_TYPE_RAWCONTENT) if context else None
    try:
        reader = zstandard.ZstdDecompressor(prefix, max_window_size=1 << _WINDOW_BITS).stream_reader(payload)
        for start, end in ranges:
            while start < end:
                if not (count := reader.readinto(segment[start:end])):
                    return False
                start += count
        return not reader.read(1)
    except zstandard.ZstdError:
        return False


def _join(segment: memoryview, ranges: Iterable[Range]) -> bytes:
    return b"".join(segment[start:end] for start, end in ranges)


def _around(ranges: Sequence[Range], length: int) -> Iterator[Range]:
    """The bytes next to the ranges. Both ends have them, so they serve as zstd's dictionary."""
    done = 0
    for number, (start, end) in enumerate(ranges):
        following = ranges[number + 1][0] if number + 1 < len(ranges) else length
        yield max(start - _CONTEXT, done), start
        yield end, (done := min(end + _CONTEXT, following))


def merged(ranges: Iterable[Range]) -> list[Range]:
    """The same bytes, with ranges that touch made one. They must be in order."""
    result: list[Range] = []
    for start, end in ranges:
        if result and result[-1][1] == start:
            start = result.pop()[0]
        result.append((start, end))
    return result
