"""Versioned, checksummed records: the one reader and writer for everything that is kept on disk.

The release fixed two layouts. Numbers are little-endian, and the checksum is BLAKE3.

    FileFormat   magic (8), version (4), body, checksum (32) of the label and all before it
    LogFormat    version (1), the body's length (4), checksum (16) of the label and the body, body

The label is hashed but not stored. With a file's name as its label, a record that ends up under another
name counts as damaged.
"""

import struct
from typing import BinaryIO, NamedTuple

from blake3 import blake3

_FILE_HEADER, _FILE_CHECKSUM_SIZE = struct.Struct("<8sI"), 32
_LOG_CHECKSUM_SIZE = 16
_LOG_HEADER = struct.Struct(f"<BI{_LOG_CHECKSUM_SIZE}s")
# The bytes that each layout adds to a body.
FILE_OVERHEAD = _FILE_HEADER.size + _FILE_CHECKSUM_SIZE
LOG_OVERHEAD = _LOG_HEADER.size


class VersionError(Exception):
    """A record is intact, but of version `found`. The caller reports it, since it knows the file."""

    def __init__(self, found: int) -> None:
        super().__init__(found)
        self.found = found


class FileFormat(NamedTuple):
    """The layout of a record whose length the reader knows, such as a whole file."""

    magic: bytes
    version: int

    def pack(self, body: bytes, label: bytes = b"") -> bytes:
        header = _FILE_HEADER.pack(self.magic, self.version)
        return b"".join((header, body, _checksum(label + header, body, _FILE_CHECKSUM_SIZE)))

    def unpack(self, data: bytes, label: bytes = b"") -> bytes | None:
        """Return the body, or None if the record is damaged. Raises `VersionError` for another version."""
        if len(data) < FILE_OVERHEAD:
            return None
        header, body = data[: _FILE_HEADER.size], data[_FILE_HEADER.size : -_FILE_CHECKSUM_SIZE]
        magic, version = _FILE_HEADER.unpack(header)
        if magic != self.magic or not data.endswith(_checksum(label + header, body, _FILE_CHECKSUM_SIZE)):
            return None
        if version != self.version:
            raise VersionError(version)
        return body


class LogFormat(NamedTuple):
    """The layout of records that are appended to one file. `max_body_size` bounds what is read for one."""

    version: int
    max_body_size: int

    def pack(self, body: bytes, label: bytes) -> bytes:
        return _LOG_HEADER.pack(self.version, len(body), _checksum(label, body, _LOG_CHECKSUM_SIZE)) + body

    def read(self, file: BinaryIO, label: bytes) -> bytes | None:
        """Return the next record's body, or None if it is missing, damaged or of another version."""
        header = file.read(LOG_OVERHEAD)
        if len(header) < LOG_OVERHEAD:
            return None
        version, length, checksum = _LOG_HEADER.unpack(header)
        if version != self.version or length > self.max_body_size:
            return None
        body = file.read(length)
        intact = len(body) == length and _checksum(label, body, _LOG_CHECKSUM_SIZE) == checksum
        return body if intact else None


def _checksum(prefix: bytes, body: bytes, size: int) -> bytes:
    return blake3(prefix).update(body).digest(size)
