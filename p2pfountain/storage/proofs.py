"""The proof that is stored with each coded block: a Merkle path, then a checksum.

With the tree's root, from the record, a client can verify one block alone. A node does not need the root: the
checksum shows it what its disk has damaged.
"""

import struct
from collections.abc import Sequence
from itertools import repeat

from blake3 import blake3

from p2pfountain.formats.manifest import Buffer

HASH_SIZE, CHECKSUM_SIZE = 16, 8
_NAME = struct.Struct("<II")


def proof_size(most_shards: int) -> int:
    """The bytes of a proof in a tree of up to `most_shards` leaves."""
    return (most_shards - 1).bit_length() * HASH_SIZE + CHECKSUM_SIZE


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


def proof(stripe: int, shard: int, hashed: bytes, path: bytes) -> bytes:
    return path + blake3(_NAME.pack(stripe, shard) + hashed + path).digest(CHECKSUM_SIZE)


def prove(stripe: int, shards: range, leaves: Sequence[bytes], size: int) -> tuple[bytes, list[bytes]]:
    """The root of one level's tree, and the proof of each of its shards."""
    root, paths = tree(leaves, size)
    return root, list(map(proof, repeat(stripe), shards, leaves, paths))


def path_of(given: Buffer) -> bytes:
    return bytes(given[:-CHECKSUM_SIZE])


def is_intact(stripe: int, shard: int, block: Buffer, given: Buffer) -> bool:
    """Whether the block and its path match the proof's checksum."""
    return proof(stripe, shard, leaf(block), path_of(given)) == given


def root_of(index: int, hashed: bytes, path: bytes) -> bytes:
    """The root that results from leaf number `index` and its path."""
    for at in range(0, len(path), HASH_SIZE):
        other = path[at : at + HASH_SIZE]
        hashed = blake3(other + hashed if index & 1 else hashed + other).digest(HASH_SIZE)
        index >>= 1
    return hashed
