"""What a node reports to the program that runs it."""

from pathlib import Path
from typing import NamedTuple


class Seeded(NamedTuple):
    id: str
    link: str


class Progress(NamedTuple):
    bytes: int  # received and useful
    total: int  # that are wanted; 0 until the manifest is known
    sources: int  # peers that are sending now
    checked: int = 0  # bytes of saved work or an older copy that have been looked through
    to_check: int = 0  # 0 unless that is going on


class Contribution(NamedTuple):
    address: str
    blocks: int


class Fetched(NamedTuple):
    path: Path
    bytes: int
    seconds: float
    blocks_needed: int
    blocks_received: int
    sources: list[Contribution]
    bytes_reused: int = 0  # of `bytes`, those that were on this machine, repeated or zeros
    wire_bytes: int = 0  # of the blocks and messages that came
    version: int | None = None  # these three are of a channel
    published: float | None = None  # in Unix time, by the publisher's clock
    kept: tuple[str, ...] = ()  # the paths at which the user's files were left in place of the version's
