"""What a daemon's share needs to be a channel's version: its key, and its part of `status`."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import trio

from p2pfountain.errors import InputError
from p2pfountain.files.channel.key import patterns_for_key
from p2pfountain.formats.text import printable
from p2pfountain.formats.version import Version
from p2pfountain.node.daemon.config import Wish
from p2pfountain.node.daemon.node import DaemonNode
from p2pfountain.node.daemon.shares.copy import Copy


async def open_key(node: DaemonNode, copy: Copy, warn: Callable[[str], None], *, may_make: bool) -> None:
    """Give `copy` the key that it is published with, if it is."""
    wish = copy.wish
    if not wish.publish:
        return
    if not may_make and not await trio.to_thread.run_sync(os.path.lexists, wish.publish):
        raise InputError(
            f"its channel's key {printable(str(wish.publish))} is gone, and a new one would start another "
            "channel. Restore it, or publish the path with another key file."
        )
    copy.key, copy.private = await node.channels.open_key(wish.publish, wish.path, wish.peers, warn)


def without_key(wish: Wish, key: Path) -> Wish:
    """Keep the key that a path was published with out of it, when it is added with another key or none."""
    patterns = [] if wish.publish == key else patterns_for_key(wish.path, key)
    return wish._replace(exclude=tuple(dict.fromkeys([*wish.exclude, *patterns])))


def describe_version(channel: str | None, version: Version | None, newest: Version | None) -> dict[str, Any]:
    """Return the keys of a share in `status` that tell of its channel, whose link is `channel`."""
    return {
        "channel": channel,
        "version": version and version.number,
        "published": version and version.published,
        "age": version and round(max(time.time() - version.published, 0), 3),
        "newest": newest and newest.number,
    }
