"""The time slots that a node keeps, one file each.

A deposit is in a file wholly or not at all. Only jobs call it.
"""

import logging
from collections import deque
from typing import NamedTuple

from p2pfountain.errors import InputError
from p2pfountain.formats.manifest import Buffer
from p2pfountain.storage.server.folding import Fold, Folded
from p2pfountain.storage.server.quota import Ledger, frame, unframe

log = logging.getLogger("p2pfountain")
PLAN_ID_SIZE = 16


class _Kept(NamedTuple):
    slot: int
    arrival: int  # counts up, and so orders the slots of different plans
    plan: str

    @property
    def name(self) -> str:
        return f"{self.plan}.{self.slot}.{self.arrival}.slot"


class Slots:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger

    def _kept(self, plan: bytes | None = None, slot: int | None = None) -> list[_Kept]:
        number = r"(0|[1-9]\d*)"
        pattern = (
            rf"{plan.hex() if plan else '[0-9a-f]{32}'}\.{number if slot is None else slot}\.{number}\.slot"
        )
        parts = (name.split(".") for name in self._ledger.names(pattern))
        return sorted(_Kept(int(slot), int(arrival), plan) for plan, slot, arrival, _ in parts)

    def numbers(self, plan: bytes | None = None) -> list[int]:
        return [kept.slot for kept in self._kept(plan)]

    def read(self, plan: bytes, slot: int) -> bytes:
        """An encoded `Folded`. Empty if there is none, or if it is damaged."""
        with self._ledger.lock:
            for kept in self._kept(plan, slot):
                if body := unframe(self._ledger.read(kept.name)):
                    return body
                log.warning("the stored slot %d is damaged, and is passed over", slot)
        return b""

    def digest(self, plan: bytes, slot: int, producer: str) -> bytes:
        """Of that producer's deposit, or empty."""
        fold = Folded.decode(body).folds.get(producer) if (body := self.read(plan, slot)) else None
        return fold.deposit.digest if fold else b""

    def fold(self, plan: bytes, slot: int, block_size: int, fold: Fold, sent: Buffer) -> None:
        with self._ledger.lock:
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
            data, kept = frame(folded.encode()), self._kept(plan, slot)
            own = (
                kept[0]
                if kept
                else _Kept(slot, 1 + max((k.arrival for k in self._kept()), default=0), plan.hex())
            )
            self._make_room(own, len(data) - self._ledger.size(own.name))
            self._ledger.replace(own.name, data)

    def _make_room(self, own: _Kept, needed: int) -> None:
        """The oldest slots go, but only if that makes room, and never for an older slot of their plan."""
        ledger = self._ledger
        if needed <= ledger.quota - ledger.used:
            return
        queues: dict[str, deque[_Kept]] = {}
        for kept in self._kept():
            if kept.plan != own.plan or kept.slot < own.slot:
                queues.setdefault(kept.plan, deque()).append(kept)
        short, going = needed - (ledger.quota - ledger.used), []
        while short > 0 and any(queues.values()):
            going.append(min(filter(None, queues.values()), key=lambda queue: queue[0].arrival).popleft())
            short -= ledger.size(going[-1].name)
        if short > 0:
            ledger.check_room(needed)
            return
        for kept in going:
            log.info("the quota is full, so slot %d goes", kept.slot)
            ledger.remove(kept.name)
