"""Listing a tree in manifest order, without following symlinks."""

import os
from collections.abc import Iterator
from operator import attrgetter


def walk(root: bytes) -> Iterator[tuple[bytes, os.DirEntry[bytes]]]:
    """Everything below `root`, with its relative path. No descriptor stays open between items.

    A folder is listed after it was yielded, and only if the caller has left it there.
    """
    stack = [(b"", _listing(root))]
    while stack:
        prefix, items = stack[-1]
        if not items:
            stack.pop()
            continue
        item = items.pop()
        yield prefix + item.name, item
        if item.is_dir(follow_symlinks=False) and os.path.lexists(item.path):
            stack.append((prefix + item.name + b"/", _listing(item.path)))


def _listing(folder: bytes) -> list[os.DirEntry[bytes]]:
    with os.scandir(folder) as items:
        return sorted(items, key=attrgetter("name"), reverse=True)
