"""The bytes that releases were given. Recorded ids and fixtures depend on them: add, but never change."""

import hashlib
import os

BLOCK_SIZE = 1184
SEGMENT_SIZE = 4096 * BLOCK_SIZE


def noise(label, size):
    """Bytes that do not compress, and are the same on every machine and Python."""
    return hashlib.shake_128(label.encode()).digest(size)


def write(path, content):
    """Makes a file of bytes, an executable of a 1-tuple of bytes, a symlink of text or a folder of a dict."""
    if isinstance(content, dict):
        path.mkdir()
        for name, entry in content.items():
            write(path / name, entry)
    elif isinstance(content, str):
        path.symlink_to(content)
    else:
        executable = isinstance(content, tuple)
        path.write_bytes(content[0] if executable else content)
        path.chmod(0o755 if executable else 0o644)
    return path


def read(path):
    """The inverse of `write`."""
    if path.is_symlink():
        return os.readlink(path)
    if path.is_dir():
        return {entry.name: read(entry) for entry in path.iterdir()}
    return (path.read_bytes(),) if path.stat().st_mode & 0o100 else path.read_bytes()


def note():
    return noise("note", 3000)


def album():
    """Two segments: one of 150 blocks, and the smallest file that gets a segment to itself."""
    return {"cover": noise("cover", 150 * BLOCK_SIZE), "film": noise("film", SEGMENT_SIZE // 2)}


def site():
    """A small folder with every kind of entry. `*.db` is a tenth of it."""
    return {
        "bin": {"run": (b"#!/bin/sh\n",)},
        "bin.txt": noise("text", 18_000),
        "empty": {},
        "index.db": noise("index", 2000),
        "latest": "bin/run",
        "nothing": b"",
        "ünï côde": b"name",
    }


def long_listing():
    """A folder whose manifest is too long for the handshake, and travels as a segment."""
    return {f"{number:03}": noise(str(number), number) for number in range(200)} | {"site": site()}


def readings():
    """A deposit for each producer of the plan."""
    return {"alarm": noise("alarm", 900), "north": noise("north", 7000), "south": noise("south", 5001)}


def write_shared(folder):
    """Writes what the recorded nodes serve, and returns the names."""
    return [write(folder / sample.__name__, sample()).name for sample in (album, site, note, readings)]


def identified():
    """Shares on each side of every rule that decides an id or the spelling of a link."""
    half = SEGMENT_SIZE // 2
    return {
        "empty file": b"",
        "empty-folder": {},
        "héllo 100%.txt": b"hello\n",
        "executable": (b"#!/bin/sh\n",),
        "one-segment": noise("one", SEGMENT_SIZE),
        "two-segments": noise("two", SEGMENT_SIZE + 1),
        "album": album(),
        "packed": {
            "a": noise("a", half - 1),
            "b": noise("b", half - 1),
            "c": b"cc",
            "d": b"d",
            "e": noise("e", half),
            "f": b"f",
        },
        "site": site(),
        "long-listing": long_listing(),
    }
