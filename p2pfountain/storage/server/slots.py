"""The time slots that a node stores, one file each. A deposit is in a file wholly or not at all."""

import logging
from collections import deque
from typing import NamedTuple

from p2pfountain.errors import InputError
from p2pfountain.formats.manifest import Buffer
from p2pfountain.storage.server.folding import Fold, Folded
from p2pfountain.storage.server.quota import Quota, frame, unframe

log = logging.getLogger("p2pfountain")
PLAN_ID_SIZE = 16


class _SlotFile(NamedTuple):
    slot: int
    arrival: int  # counts up, and so orders the slots of different plans
    plan: str

    @property
    def name(self) -> str:
        return f"{self.plan}.{self.slot}.{self.arrival}.slot"


class SlotStore:
    """Reads and updates the slot files. Its methods block, so only jobs call them."""

    def __init__(self, quota: Quota) -> None:
        self._quota = quota

    def _files(self, plan: bytes | None = None, slot: int | None = None) -> list[_SlotFile]:
        number = r"(0|[1-9]\d*)"
        pattern = (
            rf"{plan.hex() if plan else '[0-9a-f]{32}'}\.{number if slot is None else slot}\.{number}\.slot"
        )
        parts = (name.split(".") for name in self._quota.names(pattern))
        return sorted(_SlotFile(int(slot), int(arrival), plan) for plan, slot, arrival, _ in parts)

    def numbers(self, plan: bytes | None = None) -> list[int]:
        return [file.slot for file in self._files(plan)]

    def read(self, plan: bytes, slot: int) -> bytes:
        """The slot as an encoded `Folded`. Empty if there is none, or if it is damaged."""
        with self._quota.lock:
            for file in self._files(plan, slot):
                if body := unframe(self._quota.read(file.name)):
                    return body
                log.warning("the stored slot %d is damaged, and is passed over", slot)
        return b""

    def digest(self, plan: bytes, slot: int, producer: str) -> bytes:
        """The digest of that producer's deposit in the slot, or empty if it has none."""
        fold = Folded.decode(body).folds.get(producer) if (body := self.read(plan, slot)) else None
        return fold.deposit.digest if fold else b""

    def fold(self, plan: bytes, slot: int, block_size: int, fold: Fold, sent: Buffer) -> None:
        """Add a deposit to the slot. Adding the same one again changes nothing."""
        with self._quota.lock:
            folded = Folded.decode(body) if (body := self.read(plan, slot)) else Folded(block_size)
            if before := folded.folds.get(fold.deposit.producer):
                if before.deposit.digest != fold.deposit.digest:
                    raise InputError(
                        f"it has another deposit from this producer in slot {slot}. Use a later slot."
                    )
                return
            if folded.block_size != block_size:
                raise InputError(
                    f"slot {slot} has blocks of {folded.block_size:,} bytes, and this plan {block_size:,}. "
                    "Give every producer the same plan, or use a later slot."
                )
            folded.add(fold, sent)
            data, files = frame(folded.encode()), self._files(plan, slot)
            own = (
                files[0]
                if files
                else _SlotFile(slot, 1 + max((k.arrival for k in self._files()), default=0), plan.hex())
            )
            self._make_room(own, len(data) - self._quota.size(own.name))
            self._quota.replace(own.name, data)

    def _make_room(self, own: _SlotFile, needed: int) -> None:
        """Evict the oldest slots, but only if that makes room, and never for an older slot of their plan."""
        quota = self._quota
        if needed <= quota.limit - quota.used:
            return
        queues: dict[str, deque[_SlotFile]] = {}
        for file in self._files():
            if file.plan != own.plan or file.slot < own.slot:
                queues.setdefault(file.plan, deque()).append(file)
        short, evicted = needed - (quota.limit - quota.used), []
        while short > 0 and any(queues.values()):
            evicted.append(min(filter(None, queues.values()), key=lambda queue: queue[0].arrival).popleft())
            short -= quota.size(evicted[-1].name)
        if short > 0:
            quota.check_room(needed)
            return
        for file in evicted:
            log.info("the quota is full, so slot %d goes", file.slot)
            quota.remove(file.name)
