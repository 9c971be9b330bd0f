"""Moving stripes one by one, or in groups while they move fast.

A node that gets a group's requests together wakes once for them all, which saves much of its processor time.
But a group loads the nodes unevenly, and that costs speed wherever the network is the limit.
"""

from collections import deque
from collections.abc import Callable, Coroutine, Sequence
from typing import Any

from p2pfountain.runtime.tasks import Promise, TaskRunner

_RATE_STEPS = 16  # that the rate is taken over: twice the most lanes, as steps may end in bursts


async def in_groups(
    tasks: TaskRunner,
    stripes: Sequence[int],
    step: Callable[[Sequence[int]], Coroutine[Any, Any, int]],
    lanes: int,
    fast: float,
) -> None:
    """Give the stripes to `step` in order. It returns the bytes that it has moved.

    `lanes` single stripes are on their way at once, or three groups of half as many while they move more
    than `fast` bytes a second. After a failure, no more begin and the others are waited for.
    """
    running: dict[Promise[int], int] = {}  # each with its number of stripes
    totals = deque([(tasks.now, 0)], _RATE_STEPS + 1)  # times, and the bytes moved until then
    while stripes or running:
        (since, before), (_, moved) = totals[0], totals[-1]
        is_fast = lanes >= 4 and moved - before > fast * (tasks.now - since)
        size, most = (lanes // 2, lanes // 2 * 3) if is_fast else (1, lanes)
        while stripes and sum(running.values()) + size <= most:
            group, stripes = stripes[:size], stripes[size:]
            running[tasks.start(step(group))] = len(group)
        await tasks.any_of(running)
        if failed := next((promise for promise in running if promise.error), None):
            await tasks.all_of(running)
            failed.result()
        for promise in [promise for promise in running if promise.done]:
            del running[promise]
            totals.append((tasks.now, totals[-1][1] + promise.result()))
