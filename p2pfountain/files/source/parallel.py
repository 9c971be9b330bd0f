"""Work that releases the interpreter's lock, spread over the cores."""

import os
from collections import deque
from collections.abc import Callable, Generator, Sequence
from typing import TypeVar

# More readers than this outrun most disks, and make one that spins seek.
_MOST_THREADS = 4

_Result = TypeVar("_Result")


def in_order(work: Callable[[int], _Result], numbers: Sequence[int]) -> Generator[_Result, None, None]:
    """`map`, a few steps ahead of its reader. Closing it waits only for those steps."""
    threads = min(os.cpu_count() or 1, _MOST_THREADS, len(numbers))
    if threads < 2:
        yield from map(work, numbers)
        return
    from concurrent.futures import Future, ThreadPoolExecutor

    with ThreadPoolExecutor(threads) as pool:
        ahead: deque[Future[_Result]] = deque()
        for number in numbers:
            ahead.append(pool.submit(work, number))
            if len(ahead) > 2 * threads:
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()
