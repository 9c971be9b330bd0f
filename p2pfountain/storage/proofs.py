"""The proof that is kept beside each coded block: a path in a hash tree, then a checksum.

With the tree's root, from the record, anyone can judge one block alone. A node has no need of the root: the
checksum shows it what its disk has damaged.
"""

import struct
from collections.abc import Sequence

from blake3 import blake3

from p2pfountain.formats.manifest import Buffer

HASH_SIZE, CHECKSUM_SIZE = 16, 8
_NAME = struct.Struct("<II")


def proof_size(most_places: int) -> int:
    """For trees of up to that many leaves."""
    return (most_places - 1).bit_length() * HASH_SIZE + CHECKSUM_SIZE


def leaf(block: Buffer) -> bytes:
    return blake3(block).digest(HASH_SIZE)


def tree(leaves: Sequence[bytes], size: int) -> tuple[bytes, list[bytes]]:
    """The root, and each leaf's path, for proofs of `size` bytes."""
    layers, layer = [], list(leaves)
    for _ in range(size // HASH_SIZE):
        layer += [bytes(HASH_SIZE)] * (len(layer) % 2)
        layers.append(layer)
        layer = [
            blake3(left + right).digest(HASH_SIZE)
            for left, right in zip(layer[::2], layer[1::2], strict=True)
        ]
    paths = [b""]
    for below in reversed(layers):
        paths = [below[at ^ 1] + paths[at >> 1] for at in range(len(below))]
    return layer[0], paths[: len(leaves)]


def proof(stripe: int, place: int, hashed: bytes, path: bytes) -> bytes:
    return path + blake3(_NAME.pack(stripe, place) + hashed + path).digest(CHECKSUM_SIZE)


def path_of(given: Buffer) -> bytes:
    return bytes(given[:-CHECKSUM_SIZE])


def is_intact(stripe: int, place: int, block: Buffer, given: Buffer) -> bool:
    return proof(stripe, place, leaf(block), path_of(given)) == given


def root_of(index: int, hashed: bytes, path: bytes) -> bytes:
    """Where the path of leaf number `index` leads."""
    for at in range(0, len(path), HASH_SIZE):
        other = path[at : at + HASH_SIZE]
        hashed = blake3(other + hashed if index & 1 else hashed + other).digest(HASH_SIZE)
        index >>= 1
    return hashed
