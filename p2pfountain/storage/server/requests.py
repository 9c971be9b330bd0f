"""What a node does for each kind of request. Arguments are checked at once, and a job does the work."""

from collections.abc import Callable
from typing import Any, NamedTuple

from p2pfountain.errors import InputError
from p2pfountain.formats.manifest import DIGEST_SIZE, MAX_SEGMENTS
from p2pfountain.runtime.bits import pack_bits
from p2pfountain.storage.rpc.channel import MAX_BODY
from p2pfountain.storage.rpc.kinds import RequestKind
from p2pfountain.storage.server.folding import MAX_SLOT_SIZE, Fold
from p2pfountain.storage.server.shard_file import MAX_SHARDS, ShardFile
from p2pfountain.storage.server.shard_store import Draft, Label, ShardStore
from p2pfountain.storage.server.slots import PLAN_ID_SIZE, SlotStore
from p2pfountain.wire.fields import ProtocolError, items, natural, pack, typed, unpack, unpack_bits

MOST_SCRUBBED = 16  # stripes in one request
_WORD = 1 << 32


class Action(NamedTuple):
    """A checked request.

    `work` returns the answer's body. If that is too long for a message, `work` may be run again to restore
    it, so only work that changes nothing may return a long one.
    """

    work: Callable[[], bytes | None]
    long: bool = False  # its time grows with the size of a share
    exclusive: bool = False  # it replaces the session's draft, so no other job of the session runs beside it
    stores: bytes | None = None  # the share that the node holds once it has succeeded
    discards: bytes | None = None  # the share that the node then holds no more


def _sized(value: object, size: int) -> bytes:
    if len(data := typed(value, bytes)) != size:
        raise ProtocolError("an id of the wrong length")
    return data


def _shards(value: object) -> int:
    return natural(unpack_bits(value), 1 << MAX_SHARDS)


def _refusal(cause: str) -> Action:
    def refuse() -> None:
        raise InputError(cause)

    return Action(refuse)


class Requests:
    """Turns one session's requests into actions, and holds its draft.

    `only` is the share whose link opened the session, or None for the cluster key.
    """

    def __init__(self, store: ShardStore, slots: SlotStore, only: bytes | None) -> None:
        self._store, self._slot_store, self.only = store, slots, only
        self._draft: Draft | None = None

    @property
    def has_draft(self) -> bool:
        return self._draft is not None

    def prepare(self, head: list[Any], body: memoryview) -> Action:
        """Check a request, or raise ProtocolError."""
        if (handler := HANDLERS.get(typed(items(head, 1)[0], str))) is None:
            return _refusal("it does not know that request. Upgrade it.")
        if self.only and handler.needs_key:
            return _refusal("that needs the cluster key.")
        return handler.prepare(self, body, *items(head, handler.arguments + 1)[1:])

    def abandon(self) -> None:
        """Delete the draft, if there is one. For a job."""
        draft, self._draft = self._draft, None
        if draft:
            self._store.abandon(draft)

    def _share(self, value: object) -> bytes:
        if self.only not in (None, share := _sized(value, DIGEST_SIZE)):
            raise ProtocolError("another share than the link's")
        return share

    def _list(self, body: memoryview, share: object) -> Action:
        store, id = self._store, self._share(share)
        return Action(
            lambda: pack([pack_bits(store.shards(id)), store.has_record(id), store.label(id).encode()]),
            long=True,  # it hashes the record
        )

    def _record(self, body: memoryview, share: object, offset: object) -> Action:
        id, start = self._share(share), natural(offset, MAX_BODY)
        return Action(lambda: self._store.record(id, start))

    def _read(self, body: memoryview, share: object, stripe: object, shards: object) -> Action:
        wanted = self._share(share), natural(stripe), _shards(shards)
        return Action(lambda: self._store.read(*wanted))

    def _scrub(self, body: memoryview, share: object, first: object, count: object, shards: object) -> Action:
        id, held, start = self._share(share), _shards(shards), natural(first)
        stripes = range(start, start + natural(count, MOST_SCRUBBED + 1))
        return Action(lambda: pack([pack_bits(self._store.scrub(id, stripe, held)) for stripe in stripes]))

    def _open(
        self, body: memoryview, stripes: object, block: object, proof: object, shards: object, extra: object
    ) -> Action:
        file = ShardFile(
            natural(stripes, MAX_SEGMENTS + 1), natural(block, _WORD), natural(proof, _WORD), _shards(shards)
        )
        more = natural(extra, MAX_BODY)
        if file.piece_size > MAX_BODY:
            raise ProtocolError("a shard file whose pieces are too large")
        if file.shards and not file.piece_size:  # The quota would not bound the pieces that it is sent.
            raise ProtocolError("a shard file whose pieces are empty")

        def work() -> None:
            self.abandon()
            self._draft = self._store.open(file, more) if file.shards else None

        return Action(work, long=True, exclusive=True)

    def _put(self, body: memoryview, stripe: object) -> Action:
        index = natural(stripe)

        def work() -> None:
            # Not the draft of when it arrived: an `open` that was waiting may have dropped that since.
            if not self._draft:
                raise InputError("no shard file is open.")
            self._store.put(self._draft, index, body)

        return Action(work)

    def _commit(self, body: memoryview, share: object) -> Action:
        record, label = items(unpack(bytes(body), list), 2)
        id, given = self._share(share), (typed(record, bytes), Label.decode(label))

        def work() -> None:
            self._store.commit(id, self._draft, *given)
            self._draft = None

        return Action(work, long=True, exclusive=True, stores=id)

    def _overwrite(self, body: memoryview, share: object, stripe: object, shards: object) -> Action:
        wanted = self._share(share), natural(stripe), _shards(shards)
        return Action(lambda: self._store.overwrite(*wanted, body))

    def _discard(self, body: memoryview, share: object) -> Action:
        id = self._share(share)
        return Action(lambda: pack(self._store.discard(id)), long=True, discards=id)

    def _slots(self, body: memoryview, plan: object) -> Action:
        id = _sized(plan, PLAN_ID_SIZE)
        return Action(lambda: pack(self._slot_store.numbers(id)))

    def _slot(self, body: memoryview, plan: object, slot: object) -> Action:
        wanted = _sized(plan, PLAN_ID_SIZE), natural(slot)
        return Action(lambda: self._slot_store.read(*wanted))

    def _digest(self, body: memoryview, plan: object, slot: object, producer: object) -> Action:
        wanted = _sized(plan, PLAN_ID_SIZE), natural(slot), typed(producer, str)
        return Action(lambda: self._slot_store.digest(*wanted))

    def _fold(self, body: memoryview, plan: object, slot: object, block_size: object) -> Action:
        wanted = _sized(plan, PLAN_ID_SIZE), natural(slot), natural(block_size, MAX_SLOT_SIZE + 1)
        fields, sent = items(unpack(bytes(body), list), 2)
        fold, data = Fold.decode(fields), typed(sent, bytes)
        if not block_size:
            raise ProtocolError("blocks of no bytes")
        return Action(lambda: self._slot_store.fold(*wanted, fold, data), long=True)


class _Handler(NamedTuple):
    prepare: Callable[..., Action]
    arguments: int  # that this version reads
    needs_key: bool = True


HANDLERS: dict[str, _Handler] = {
    RequestKind.LIST: _Handler(Requests._list, 1, needs_key=False),
    RequestKind.RECORD: _Handler(Requests._record, 2, needs_key=False),
    RequestKind.READ: _Handler(Requests._read, 3, needs_key=False),
    RequestKind.SCRUB: _Handler(Requests._scrub, 4, needs_key=False),
    RequestKind.OPEN: _Handler(Requests._open, 5),
    RequestKind.PUT: _Handler(Requests._put, 1),
    RequestKind.COMMIT: _Handler(Requests._commit, 1),
    RequestKind.OVERWRITE: _Handler(Requests._overwrite, 3),
    RequestKind.DISCARD: _Handler(Requests._discard, 1),
    RequestKind.SLOTS: _Handler(Requests._slots, 1),
    RequestKind.SLOT: _Handler(Requests._slot, 2),
    RequestKind.DIGEST: _Handler(Requests._digest, 3),
    RequestKind.FOLD: _Handler(Requests._fold, 3),
}
