"""What publishers and followers use of the node that they run on."""

import os
from collections.abc import Sequence
from typing import NamedTuple

import trio

from p2pfountain.node.discovery.method import Method
from p2pfountain.node.driver import Driver
from p2pfountain.node.shares import Shares


class Services(NamedTuple):
    driver: Driver
    methods: Sequence[Method]
    nursery: trio.Nursery  # it lasts as long as the node
    state: str | os.PathLike[str] | None
    takes_any_port: bool  # the user has not chosen one
    shares: Shares
