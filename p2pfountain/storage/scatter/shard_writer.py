"""Writing lots to nodes, for `scatter` and `repair`. A node that fails is dropped, and the others go on."""

from collections.abc import Collection, Mapping, Sequence

from p2pfountain.errors import FountainError
from p2pfountain.formats.manifest import Buffer
from p2pfountain.runtime import bits
from p2pfountain.runtime.tasks import Crew, Promise
from p2pfountain.storage import proofs
from p2pfountain.storage.ring import Ring, assign
from p2pfountain.storage.rpc.pool import Remote, nothing
from p2pfountain.storage.scatter.scheme import Scheme
from p2pfountain.storage.scatter.shape import Shape
from p2pfountain.storage.server.shard_file import Block, join_piece, write_piece
from p2pfountain.storage.server.shard_store import Label
from p2pfountain.swarm import hearsay
from p2pfountain.wire.fields import pack, pack_bits
from p2pfountain.wire.session import Address

_IN_FLIGHT = 80 << 20  # bytes of coded stripes; with less, a long path stands idle between them
LABEL_ROOM = 512  # for the label's frame and name
ADDRESS_ROOM = 20


def share_out(
    shape: Shape, seed: bytes, names: Sequence[bytes], held: Sequence[int], places: int
) -> list[int]:
    """For each node, which of `places` it is to take, beside those that it holds."""
    owner, totals, taken = Ring(names).owner, [each.bit_count() for each in held], [0] * len(names)
    for mask in shape.masks:
        new = list(bits.members(places & mask))
        for place, spot in zip(
            new, assign(owner, seed, new, ((each & mask).bit_count() for each in held), totals), strict=True
        ):
            taken[spot.node] |= 1 << place
    return taken


def code_stripe(
    scheme: Scheme, stripe: int, parts: Mapping[int, int], levels: Collection[int]
) -> tuple[dict[int, Block], list[bytes]]:
    """The blocks of these levels by place, and their roots.

    `parts` has how many bytes of each level are in the scheme's buffer.
    """
    shape, message = scheme.shape, scheme.message_buffer()
    for level in shape.levels:
        start, end = shape.starts[level] + parts.get(level, 0), shape.starts[level + 1]
        message[start:end] = bytes(end - start)
    rows, size = scheme.encode(), shape.block_size
    blocks, roots = {}, []
    for level in levels:
        views = [rows[place * size : (place + 1) * size] for place in shape.groups[level]]
        leaves = list(map(proofs.leaf, views))
        root, paths = proofs.tree(leaves, shape.proof_size)
        roots.append(root)
        for place, view, leaf, path in zip(shape.groups[level], views, leaves, paths, strict=True):
            blocks[place] = Block(view, proofs.proof(stripe, place, leaf, path))
    return blocks, roots


def pieces_of(
    blocks: Mapping[int, Block], places: Mapping[Remote, int], out: memoryview | None = None
) -> dict[Remote, Buffer]:
    """With `out`, they are written there, one after another."""
    pieces: dict[Remote, Buffer] = {}
    for node, own in places.items():
        chosen = [blocks[place] for place in bits.members(own)]
        if chosen and out is not None:
            pieces[node] = write_piece(chosen, out)
            out = out[len(pieces[node]) :]
        elif chosen:
            pieces[node] = join_piece(chosen)
    return pieces


class Lots:
    def __init__(self, crew: Crew, shape: Shape, places: Mapping[Remote, int]) -> None:
        self._crew, self._shape = crew, shape
        self.places = dict(places)  # of the nodes that have not failed
        self.stripe_size = shape.lot(bits.union(shape.masks)).piece_size
        self.lanes = min(max(_IN_FLIGHT // self.stripe_size, 3), 8)  # stripes on their way at once
        self.failures: dict[Remote, FountainError] = {}

    async def open(self, record_room: Mapping[Remote, int]) -> None:
        shape, label = self._shape, LABEL_ROOM + ADDRESS_ROOM * len(self.places)
        sizes = shape.stripes, shape.block_size, shape.proof_size
        await self._await(
            {
                node: node.ask(nothing, "open", *sizes, pack_bits(own), record_room.get(node, 0) + label)
                for node, own in self.places.items()
            }
        )

    async def put(self, stripe: int, pieces: Mapping[Remote, Buffer]) -> None:
        await self._await(
            {
                node: node.ask(nothing, "put", stripe, body=piece)
                for node, piece in pieces.items()
                if node in self.places
            }
        )

    async def seal(
        self,
        share: bytes,
        record: bytes,
        lacking: Collection[Remote],
        name: bytes,
        holders: Sequence[Remote],
        absent: Sequence[Address] = (),
    ) -> None:
        """Every holder gets the record if it is `lacking` it, and a label that also names the `absent`."""
        asked, named = {}, {*(node.address for node in holders), *absent}
        for node in holders:
            others = (hearsay.pack_for(node.address, other) for other in named - {node.address})
            label = Label(name[:255], tuple(sorted(filter(None, others))))
            asked[node] = node.ask(
                nothing, "seal", share, body=pack([record if node in lacking else b"", label.encode()])
            )
        await self._await(asked)

    async def _await(self, asked: Mapping[Remote, Promise[None]]) -> None:
        await self._crew.all_of(asked.values())
        for node, promise in asked.items():
            if promise.error:
                self.failures.setdefault(node, promise.error)
                if self.places.pop(node, None):
                    # An empty lot in its place frees the node's disk, and lets it seal a label later.
                    node.ask(nothing, "open", 0, 0, 0, b"", 0)
