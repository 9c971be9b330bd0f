"""What a node reports to the program that runs it."""

from pathlib import Path
from typing import NamedTuple


class Seeded(NamedTuple):
    id: str
    link: str


class Progress(NamedTuple):
    bytes: int  # received and useful
    total: int  # 0 until the manifest is known
    sources: int  # peers that are sending now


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
