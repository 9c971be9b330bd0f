"""What a fetch has to get, and what it already has, worked out by one job once the manifest is here."""

from collections.abc import Mapping
from typing import NamedTuple

from p2pfountain.files.target.existing.old_chunks import OldChunks
from p2pfountain.formats.manifest import Manifest
from p2pfountain.formats.payloads.payload import Description
from p2pfountain.kernels.sizes import BLOCK_SIZE
from p2pfountain.runtime import bits
from p2pfountain.swarm.download.partial import Partial
from p2pfountain.swarm.download.payloads.twins import Twins
from p2pfountain.swarm.download.saver import Saver
from p2pfountain.swarm.inventory import Inventory
from p2pfountain.swarm.store import Reusing, Selective, Writable


class Plan(NamedTuple):
    """The sets of segments are numbered as on the wire."""

    manifest: Manifest
    selected: int  # the segments that the target needs
    private: int  # those that it keeps only part of, which are never announced or served
    present: int  # those that it has already
    sizes: Mapping[int, int]  # by private segment: the bytes that it keeps
    blocks: int  # message blocks in the selected segments
    wanted_bytes: int
    present_bytes: int
    partials: list[Partial]  # what an earlier run began
    twins: Twins
    old: OldChunks | None


def make_plan(inventory: Inventory, target: Writable, saver: Saver) -> Plan:
    """For a long job: prepare `target`, and read its journal."""
    manifest, first = Manifest.decode(bytes(inventory.encoded_manifest)), inventory.first_content
    segments, present = manifest.segments, target.prepare(manifest)
    wanted = target.wanted if isinstance(target, Selective) and target.is_selective else None
    selected = range(len(segments)) if wanted is None else wanted
    sizes: dict[int, int] = {}
    blocks = wanted_bytes = present_bytes = 0
    for index in selected:
        length = segments[index].length
        size = length if wanted is None else wanted[index]
        if size < length:
            sizes[first + index] = size
        blocks += -(-length // BLOCK_SIZE)
        wanted_bytes += size
        present_bytes += size if index in present else 0

    def begin(index: int, payload: Description | None) -> Partial | None:
        if index - first not in selected or index - first in present:
            return None
        return Partial(index, segments[index - first], inventory.coder, payload=payload)

    def is_spared(index: int) -> bool:
        return index in sizes or (0 <= index - first < len(segments) and index - first not in selected)

    sets = bits.of(selected) << first, bits.of(sizes), bits.of(present) << first
    readable = ((first + index, segments[index]) for index in selected if first + index not in sizes)
    twins = Twins(readable, len(selected), (first + index for index in present))
    old = target.old_chunks() if isinstance(target, Reusing) else None
    partials = saver.load(begin, is_spared)
    return Plan(manifest, *sets, sizes, blocks, wanted_bytes, present_bytes, partials, twins, old)
