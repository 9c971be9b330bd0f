"""What a node does for each request. A request is checked at once, and its work is left for a job."""

from collections.abc import Callable
from typing import Any

from p2pfountain.errors import InputError
from p2pfountain.formats.manifest import DIGEST_SIZE
from p2pfountain.storage.rpc.channel import MAX_BODY
from p2pfountain.storage.server.folding import MAX_SLOT_SIZE, Fold
from p2pfountain.storage.server.shard_file import MAX_PLACES, Lot
from p2pfountain.storage.server.shard_store import Draft, Label, Shelf
from p2pfountain.storage.server.slots import PLAN_ID_SIZE, Slots
from p2pfountain.wire.fields import ProtocolError, items, natural, pack, pack_bits, typed, unpack, unpack_bits

Work = Callable[[], bytes | None]
MOST_SCRUBBED = 16  # stripes in one request
_WORD = 1 << 32

# Each kind of request, with how many arguments this version reads. A link allows the first kinds alone.
_READS = {"list": 1, "record": 2, "read": 3, "scrub": 4}
ARGUMENTS = _READS | {
    "open": 5, "put": 1, "seal": 1, "mend": 3, "discard": 1, "slots": 1, "slot": 2, "peek": 3, "fold": 3,
}  # fmt: skip


def _sized(value: object, size: int) -> bytes:
    if len(data := typed(value, bytes)) != size:
        raise ProtocolError("an id of the wrong length")
    return data


def _places(value: object) -> int:
    return natural(unpack_bits(value), 1 << MAX_PLACES)


class Requests:
    """Those of one session. `only` is the share whose link opened it, or None for the cluster key."""

    def __init__(self, shelf: Shelf, slots: Slots, only: bytes | None) -> None:
        self._shelf, self._store, self._only = shelf, slots, only
        self._draft: Draft | None = None

    def prepare(self, head: list[Any], body: memoryview) -> Work:
        kind = typed(items(head, 1)[0], str)
        if kind not in (_READS if self._only else ARGUMENTS):
            return _refusal(
                "that needs the cluster key."
                if kind in ARGUMENTS
                else "it does not know that request. Upgrade it."
            )
        work: Work = getattr(self, f"_{kind}")(body, *items(head, ARGUMENTS[kind] + 1)[1:])
        return work

    def abandon(self) -> None:
        draft, self._draft = self._draft, None
        if draft:
            self._shelf.abandon(draft)

    def _share(self, value: object) -> bytes:
        if self._only not in (None, share := _sized(value, DIGEST_SIZE)):
            raise ProtocolError("another share than the link's")
        return share

    def _list(self, body: memoryview, share: object) -> Work:
        shelf, id = self._shelf, self._share(share)
        return lambda: pack([pack_bits(shelf.places(id)), shelf.has_record(id), shelf.label(id).encode()])

    def _record(self, body: memoryview, share: object, offset: object) -> Work:
        id, start = self._share(share), natural(offset, MAX_BODY)
        return lambda: self._shelf.record(id, start)

    def _read(self, body: memoryview, share: object, stripe: object, places: object) -> Work:
        wanted = self._share(share), natural(stripe), _places(places)
        return lambda: self._shelf.read(*wanted)

    def _scrub(self, body: memoryview, share: object, first: object, count: object, places: object) -> Work:
        id, held, start = self._share(share), _places(places), natural(first)
        stripes = range(start, start + natural(count, MOST_SCRUBBED + 1))
        return lambda: pack([pack_bits(self._shelf.scrub(id, stripe, held)) for stripe in stripes])

    def _open(
        self, body: memoryview, stripes: object, block: object, proof: object, places: object, extra: object
    ) -> Work:
        lot = Lot(natural(stripes, _WORD), natural(block, _WORD), natural(proof, _WORD), _places(places))
        more = natural(extra, MAX_BODY)
        if lot.piece_size > MAX_BODY:
            raise ProtocolError("a lot whose pieces are too large")

        def work() -> None:
            self.abandon()
            self._draft = self._shelf.open(lot, more) if lot.places else None

        return work

    def _put(self, body: memoryview, stripe: object) -> Work:
        index = natural(stripe)

        def work() -> None:
            # Not the draft of when it arrived: an `open` that was waiting may have dropped that since.
            if not self._draft:
                raise InputError("no lot is open.")
            self._shelf.put(self._draft, index, body)

        return work

    def _seal(self, body: memoryview, share: object) -> Work:
        record, label = items(unpack(bytes(body), list), 2)
        id, given = self._share(share), (typed(record, bytes), Label.decode(label))

        def work() -> None:
            self._shelf.seal(id, self._draft, *given)
            self._draft = None

        return work

    def _mend(self, body: memoryview, share: object, stripe: object, places: object) -> Work:
        wanted = self._share(share), natural(stripe), _places(places)
        return lambda: self._shelf.mend(*wanted, body)

    def _discard(self, body: memoryview, share: object) -> Work:
        id = self._share(share)
        return lambda: pack(self._shelf.discard(id))

    def _slots(self, body: memoryview, plan: object) -> Work:
        id = _sized(plan, PLAN_ID_SIZE)
        return lambda: pack(self._store.numbers(id))

    def _slot(self, body: memoryview, plan: object, slot: object) -> Work:
        wanted = _sized(plan, PLAN_ID_SIZE), natural(slot)
        return lambda: self._store.read(*wanted)

    def _peek(self, body: memoryview, plan: object, slot: object, producer: object) -> Work:
        wanted = _sized(plan, PLAN_ID_SIZE), natural(slot), typed(producer, str)
        return lambda: self._store.digest(*wanted)

    def _fold(self, body: memoryview, plan: object, slot: object, block_size: object) -> Work:
        wanted = _sized(plan, PLAN_ID_SIZE), natural(slot), natural(block_size, MAX_SLOT_SIZE + 1)
        fields, sent = items(unpack(bytes(body), list), 2)
        fold, data = Fold.decode(fields), typed(sent, bytes)
        if not block_size:
            raise ProtocolError("blocks of no bytes")
        return lambda: self._store.fold(*wanted, fold, data)


def _refusal(cause: str) -> Work:
    def refuse() -> None:
        raise InputError(cause)

    return refuse
