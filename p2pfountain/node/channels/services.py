"""What publishers and followers use of the node that they run on."""

import os
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

import trio

from p2pfountain.files.target.target import Target
from p2pfountain.formats.head import Head
from p2pfountain.node.discovery.method import Method
from p2pfountain.node.driver import Driver
from p2pfountain.node.results import Fetched, Progress
from p2pfountain.swarm.share import Share


class Services(NamedTuple):
    driver: Driver
    methods: Sequence[Method]
    nursery: trio.Nursery  # it lasts as long as the node
    state: str | os.PathLike[str] | None
    takes_any_port: bool  # the user has not chosen one
    # Takes a share's id, its target, the timeout, whether to go on serving, and the head and manifest if they
    # are known. The share gets its sources from the function that is told of its progress.
    download: Callable[
        [bytes, Target, float, bool, Callable[[Progress], None], tuple[Head, bytes] | None],
        Awaitable[Fetched],
    ]
    drop: Callable[[Share], Awaitable[None]]
