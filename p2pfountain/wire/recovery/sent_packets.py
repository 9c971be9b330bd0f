"""Packets on their way: round-trip time, delivery rate, and which of them are lost.

Every packet is settled exactly once, as delivered or as lost. A packet is lost when a later one has
been acknowledged and it is overdue by more than the reordering seen on the path (RACK, RFC 8985).
"""

import math
from collections import deque
from typing import Protocol

from p2pfountain.wire.receive_window import MAX_ACK_DELAY
from p2pfountain.wire.recovery.congestion import Controller
from p2pfountain.wire.recovery.epoch import Epoch
from p2pfountain.wire.recovery.uplink import Uplink

_TIMER_GRAIN = 0.001
_UNANSWERED = 4
_PROMPT_PROBES = 12  # on a lossy path a few probes in a row fail by chance, so back off only then
_LONGEST_PROBE_WAIT = 1.0


class Sender(Protocol):
    def settle(self, position: int, delivered: int, lost: int) -> None:
        """Learn the fate of packets. Bit i of each mask stands for `position + i`."""


class Sent:
    """A run of packets, and the state of the flight when it left. Control packets have no epoch."""

    __slots__ = ("at", "delivered", "delivered_at", "epoch", "number", "open", "position", "sender", "since")

    def __init__(self, at: float, number: int, count: int, sender: Sender, position: int) -> None:
        self.at, self.number, self.sender, self.position = at, number, sender, position
        self.open = (1 << count) - 1
        self.epoch: Epoch | None = None
        self.delivered, self.delivered_at, self.since = 0, at, at


class Flight:
    def __init__(self, rtt: float, controller: Controller, uplink: Uplink) -> None:
        self.controller, self._uplink = controller, uplink
        self._counted = 0  # of our blocks, in the uplink's total
        self._ack_wait = self._jitter = 0.0
        self.rtt = self._latest_rtt = rtt
        self._deviation = rtt / 2
        self._measured = False
        self._reordering = 0.25  # of a round trip
        self._sent: deque[Sent] = deque()
        self._given_up: deque[tuple[int, int]] = deque(maxlen=4)
        self._top = 0  # one more than the highest number acknowledged
        self.blocks = 0  # data packets not yet settled
        self._delivered = 0
        self._delivered_at = self._since = self._active_at = 0.0
        self._probes = 0
        self.loss_at = math.inf

    def add(self, sent: Sent, blocks: int) -> None:
        if blocks:
            if not self.blocks:
                self._delivered_at = self._since = sent.at
            sent.delivered, sent.delivered_at, sent.since = self._delivered, self._delivered_at, self._since
            sent.epoch = self.controller.on_sent(sent.at, blocks, self.blocks)
            self.blocks += blocks
            self._report()
            self._uplink.on_sent(self)
        if blocks or not self._sent:
            self._active_at = sent.at
        self._sent.append(sent)

    @property
    def probe_at(self) -> float:
        """When silence calls for a packet whose acknowledgement will show what was lost."""
        if not self._sent:
            return math.inf
        wait = self.rtt + 4 * self._deviation + MAX_ACK_DELAY + 2 * self._uplink.nap
        backed_off = wait * (1 << min(max(0, self._probes - _PROMPT_PROBES), 8))
        return self._active_at + max(wait, min(backed_off, _LONGEST_PROBE_WAIT))

    @property
    def unanswered(self) -> bool:
        return self._probes > _UNANSWERED

    @property
    def probes(self) -> int:
        """How many have gone unanswered in a row."""
        return self._probes

    def probed(self, now: float) -> None:
        self._probes += 1
        self._active_at = now
        self._report()

    def abandon(self) -> None:
        self._probes = _UNANSWERED + 1
        self._report()

    def _report(self) -> None:
        # The packets of a peer that has gone quiet must not keep the others from sending.
        counted = 0 if self._probes > 1 else self.blocks
        self._uplink.blocks += counted - self._counted
        self._counted = counted

    def acknowledge(self, now: float, first: int, bits: int, delay: float) -> None:
        top = first + bits.bit_length()
        newest = newest_data = None
        before, oldest_at = self._delivered, now
        for sent in self._sent:
            shift = sent.number - first
            if sent.number >= top:
                break
            got = sent.open & (bits >> shift if shift >= 0 else bits << min(-shift, 256))
            if got:
                sent.open ^= got
                newest = sent
                if sent.epoch:
                    oldest_at = oldest_at if newest_data else sent.at
                    newest_data, count = sent, got.bit_count()
                    self.blocks -= count
                    self._delivered += count
                    sent.epoch.delivered += count
                sent.sender.settle(sent.position, got, 0)
        if self._given_up and any(n >= first and bits >> (n - first) & lost for n, lost in self._given_up):
            self._reordering = min(1.5 * self._reordering, 2.0)
            self._given_up.clear()
        if newest is None:
            return
        # An acknowledgement that adds only stragglers would overstate the round trip.
        if top > self._top:
            if newest_data:
                wait = min(newest_data.at - oldest_at + delay, MAX_ACK_DELAY)
                self._ack_wait += (wait - self._ack_wait) / 8
            self._measure(now, now - newest.at, delay)
        self._top = max(self._top, top)
        self._probes, self._active_at = 0, now
        self.find_losses(now)
        if newest_data and newest_data.epoch:
            self._delivered_at, self._since = now, newest_data.at
            # Acknowledgements can bunch up, so the slower of sending and delivery counts.
            span = max(now - newest_data.delivered_at, newest_data.at - newest_data.since)
            delivered = self._delivered - newest_data.delivered
            controller = self.controller
            controller.on_delivery(now, newest_data.epoch, delivered, span)
            self._uplink.on_delivery(
                (self._delivered - before) / (1 - controller.random_loss), controller.reach
            )
        self._report()

    def _measure(self, now: float, elapsed: float, delay: float) -> None:
        rtt = elapsed - min(delay, MAX_ACK_DELAY, elapsed / 2)
        # From one sample to the next, so that a queue which grows steadily is not taken for jitter.
        self._jitter += (min(abs(rtt - self._latest_rtt), MAX_ACK_DELAY) - self._jitter) / 8
        self._latest_rtt = rtt
        if self._measured:
            self._deviation += (abs(rtt - self.rtt) - self._deviation) / 4
            self.rtt += (rtt - self.rtt) / 8
        else:
            self.rtt, self._deviation, self._measured = rtt, rtt / 4, True
        self.controller.on_rtt(now, rtt, self._ack_wait + max(self._jitter, self._uplink.nap))

    def find_losses(self, now: float) -> None:
        overdue = max(self.rtt, self._latest_rtt) * (1 + self._reordering) + _TIMER_GRAIN
        self.loss_at = math.inf
        while self._sent:
            sent = self._sent[0]
            if sent.open:
                passed = self._top - sent.number
                lost = sent.open & ((1 << min(max(passed, 0), 256)) - 1)
                if not lost:
                    return
                if now < sent.at + overdue:
                    self.loss_at = sent.at + overdue
                    return
                self._lose(sent, lost)
                if sent.open:
                    return
            self._sent.popleft()

    def _lose(self, sent: Sent, lost: int) -> None:
        sent.open ^= lost
        self._given_up.append((sent.number, lost))
        if sent.epoch:
            self.blocks -= lost.bit_count()
            sent.epoch.lose(sent.number, lost)
            self._report()
        sent.sender.settle(sent.position, 0, lost)
