"""A parallel `map` for work that releases the GIL."""

import os
from collections import deque
from collections.abc import Callable, Generator, Sequence
from typing import TypeVar

# More readers than this are faster than most disks, and make a spinning disk seek.
_MAX_THREADS = 4

_Result = TypeVar("_Result")


def in_order(work: Callable[[int], _Result], numbers: Sequence[int]) -> Generator[_Result, None, None]:
    """Yield `work(number)` for each number, in order, computing a few ahead on other threads.

    Closing the generator waits only for the calls that were already submitted.
    """
    threads = min(os.cpu_count() or 1, _MAX_THREADS, len(numbers))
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
