"""What one share consists of, and which of its segments this node can serve.

Segments are numbered as on the wire: the manifest's own pieces first, if it has any, and then the content.
A fetch learns the head first, which lists the pieces, and then the manifest, which lists the content.
The number of a payload that is in the catalogue may stand for a segment's.
"""

from collections.abc import Sequence

from p2pfountain.codes import OnlineCode
from p2pfountain.formats.head import Head
from p2pfountain.formats.manifest import Manifest, Segment
from p2pfountain.kernels.sizes import BLOCK_SIZE
from p2pfountain.swarm.catalogue import FIRST_PAYLOAD, Catalogue
from p2pfountain.swarm.coder import Coder
from p2pfountain.swarm.store import Readable


class Inventory:
    """The head, manifest and verified segments of one share. Jobs change only the manifest's pieces."""

    def __init__(self, store: Readable, coder: Coder, payloads: Catalogue) -> None:
        self.store, self.coder, self.payloads = store, coder, payloads
        self.head: Head | None = None
        self.manifest: Manifest | None = None
        self.encoded_manifest: bytes | bytearray = b""
        self._pieces: Sequence[Segment] = ()
        self.first_content = 0  # the number of the first segment of content
        self.count = 0  # of the segments that are known so far
        self.have = 0  # the set of segments that peers may ask for
        self.whole = False  # it has them all, and is not fetching

    def set_head(self, head: Head, encoded_manifest: bytes | None = None) -> None:
        self.head, self._pieces = head, head.segments
        self.first_content = self.count = len(head.segments)
        size = sum(piece.length for piece in head.segments)
        self.encoded_manifest = encoded_manifest or head.inline or bytearray(size)

    def set_manifest(self, manifest: Manifest) -> None:
        self.manifest, self.count = manifest, self.first_content + len(manifest.segments)

    @property
    def has_all(self) -> bool:
        return self.manifest is not None and self.have.bit_count() == self.count

    def has(self, index: int) -> bool:
        if listed := self.payloads.get(index):
            return listed.make is not None and self.has(listed.segment)
        return bool(self.have >> index & 1)

    def segment(self, index: int) -> Segment:
        if listed := self.payloads.get(index):
            return Segment(listed.description.length, listed.description.digest)
        if index < self.first_content:
            return self._pieces[index]
        assert self.manifest
        return self.manifest.segments[index - self.first_content]

    def message_blocks(self, index: int) -> int:
        return -(-self.segment(index).length // BLOCK_SIZE)

    def code(self, index: int) -> OnlineCode:
        return self.coder.code(self.segment(index))

    def manifest_piece(self, index: int) -> memoryview:
        """The part of the encoded manifest that segment `index` holds."""
        start = sum(piece.length for piece in self._pieces[:index])
        return memoryview(self.encoded_manifest)[start : start + self._pieces[index].length]

    def read(self, index: int, out: memoryview) -> None:
        """For a job: copy a verified segment to the start of `out`."""
        if index >= FIRST_PAYLOAD:
            self.payloads.read(index, out)
        elif index < self.first_content:
            out[: self._pieces[index].length] = self.manifest_piece(index)
        else:
            self.store.read(index - self.first_content, out)
