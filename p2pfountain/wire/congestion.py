"""Congestion control that follows delivery rate and round-trip time, in the manner of BBR.

Rates are in packets a second and windows in packets. The sender cycles through epochs: one a little
faster than the path has delivered, slower ones until the queue has drained, then several level. Loss
with no queue and no haste is random, and is made up for. Loss beyond that is congestion, and lowers the
estimate of the path.
"""

import math
from collections import deque
from typing import Protocol

from p2pfountain.wire.epoch import Epoch, RandomLoss

INITIAL_WINDOW = 32
_STARTUP_GAIN = 2.77  # 4 ln 2, the least that doubles delivery each round trip
_PROBE_GAIN, _EASE_GAIN = 1.25, 0.75
_CHASE_GAIN = 1.6  # after a probe that found all the room it asked for
WINDOW_GAIN = 1.6  # so a queue of our making stays under one round trip
# Added to the window and to each probe. It counts for more in a slow flow, so flows drift to equal rates.
_SPARE = 6
_LEVEL_EPOCHS, _MOST_EASING = 5, 3
_RATE_MEMORY = 11  # epochs; longer than a cycle, so that the probe's result holds until the next
_RTT_MEMORY, _CROWDED_RTT_MEMORY = 6.0, 1.5  # seconds
_SHORTEST_EPOCH, _SMALLEST_EPOCH = 0.004, 8  # seconds and packets; less gives only noise
_RECEIVER_PAUSE = 0.006  # a busy receiver leaves its socket alone for about this long


class Controller(Protocol):
    rate: float
    window: int
    reach: float  # the seconds from sending to hearing of it, when there is no queue

    @property
    def random_loss(self) -> float: ...
    def on_sent(self, now: float, count: int, in_flight: int) -> Epoch: ...
    def on_idle(self) -> None: ...
    def on_rtt(self, now: float, rtt: float, slack: float) -> None:
        """`slack` is what late acknowledgements and jitter add to a round trip."""

    def on_delivery(self, now: float, epoch: Epoch, delivered: int, span: float) -> None: ...


class RateController:
    def __init__(self, now: float, rtt: float, receiver_buffer: int) -> None:
        self._buffer = receiver_buffer
        self._loss = RandomLoss()
        self._min_rtt, self._min_rtt_at = rtt, now
        self._latest_rtt = self.reach = rtt
        self._slack = 0.0
        self._rates: deque[float] = deque(maxlen=_RATE_MEMORY)
        self._bandwidth = 0.0
        self._epoch = Epoch(now, _STARTUP_GAIN, 0.0)
        self._unsettled: deque[Epoch] = deque()
        self._plan: deque[float] = deque()
        self._eased = 0
        self._starting = True
        self._plateau, self._flat_epochs = 0.0, 0
        self._delivered = 0
        self._congested: Epoch | None = None
        self._queueing = False
        self._crowded = 0  # epochs in a row with more queue than our window could cause
        self._checking_rtt_until = 0.0
        self._lowest_rtt = math.inf
        self.window = INITIAL_WINDOW
        self.rate = self._first_rate = _STARTUP_GAIN * INITIAL_WINDOW / max(rtt, 0.001)

    @property
    def random_loss(self) -> float:
        return self._loss.share

    def on_sent(self, now: float, count: int, in_flight: int) -> Epoch:
        epoch = self._epoch
        if epoch.sent >= _SMALLEST_EPOCH and now - epoch.began >= max(self._min_rtt, _SHORTEST_EPOCH):
            self._unsettled.append(epoch)
            self._epoch = epoch = Epoch(now, self._next_gain(now, in_flight), self._bandwidth)
            self._update()
        epoch.sent += count
        return epoch

    def on_idle(self) -> None:
        self._epoch.limited = True

    def on_rtt(self, now: float, rtt: float, slack: float) -> None:
        self._latest_rtt, self._slack = rtt, slack
        if self._checking_rtt_until:
            self._lowest_rtt = min(self._lowest_rtt, rtt)
            if now >= self._checking_rtt_until:
                self._min_rtt, self._min_rtt_at = self._lowest_rtt, now
                self._checking_rtt_until, self._crowded = 0.0, 0
        elif rtt <= 1.05 * self._min_rtt + 0.001 + slack / 2:
            self._min_rtt, self._min_rtt_at = min(self._min_rtt, rtt), now
        self.reach = self._min_rtt + slack

    def on_delivery(self, now: float, epoch: Epoch, delivered: int, span: float) -> None:
        if self._latest_rtt < epoch.lowest_rtt:
            epoch.lowest_rtt = self._latest_rtt
        if span > 0:
            epoch.last_rate = rate = delivered / max(span, self._min_rtt)
            epoch.best_rate = max(epoch.best_rate, rate)
            self._bandwidth = max(self._bandwidth, rate)
            self._delivered = max(self._delivered, delivered)
        while self._unsettled and self._unsettled[0].settled:
            self._review(self._unsettled.popleft())
        self._update()

    def _next_gain(self, now: float, in_flight: int) -> float:
        if self._starting:
            return _STARTUP_GAIN
        memory = _CROWDED_RTT_MEMORY if self._crowded > 3 else _RTT_MEMORY
        if now - self._min_rtt_at > max(memory, 12 * self._min_rtt) and not self._checking_rtt_until:
            # The queue has not been seen empty for a long time. Take our part of it away, and look again:
            # what remains is another flow's, and our window must cover it or that flow would take all.
            self._checking_rtt_until = now + self._latest_rtt + max(self._min_rtt, 0.1)
            self._lowest_rtt = math.inf
        if self._checking_rtt_until:
            return _EASE_GAIN
        if self._epoch.gain < 1 and self._eased < _MOST_EASING and in_flight > 1.1 * self._pipe() + _SPARE:
            self._eased += 1
            return _EASE_GAIN
        if not self._plan:
            self._plan.extend([_PROBE_GAIN, _EASE_GAIN] + [1.0] * _LEVEL_EPOCHS)
            self._eased = 1
        return self._plan.popleft()

    def _review(self, epoch: Epoch) -> None:
        """Draw conclusions from an epoch whose packets are all accounted for."""
        first = self._starting and not self._rates
        if epoch.lowest_rtt < math.inf:
            self._queueing = epoch.lowest_rtt > 1.2 * self._min_rtt + 0.002 + self._slack / 2
            self._crowded = self._crowded + 1 if epoch.lowest_rtt > WINDOW_GAIN * self.reach + 0.005 else 0
        congested = not first and self._loss.exceeded_by(epoch)
        if not self._queueing and (epoch.gain < 1 or (self._starting and not congested)):
            self._loss.learn(epoch)
        if first or not epoch.limited or epoch.best_rate >= self._bandwidth:
            self._rates.append(epoch.best_rate)
            newer = [later.best_rate for later in self._unsettled]
            self._bandwidth = max(*self._rates, self._epoch.best_rate, *newer)
        if self._starting:
            self._review_startup(epoch, congested)
        elif congested and self._congested and epoch.gain <= 1:
            self._settle_for(max(epoch.last_rate, self._congested.last_rate))
        elif self._crowded and epoch.best_rate < self._bandwidth / 2 and not epoch.limited:
            self._settle_for(max(epoch.best_rate, self._bandwidth / 4))
        elif epoch.gain > 1 and not congested and self._bandwidth > (0.3 + 0.7 * epoch.gain) * epoch.base:
            self._plan = deque([_CHASE_GAIN, _EASE_GAIN] + [1.0] * _LEVEL_EPOCHS)
        self._congested = epoch if congested else None

    def _review_startup(self, epoch: Epoch, congested: bool) -> None:
        if self._bandwidth >= 1.25 * self._plateau:
            self._plateau, self._flat_epochs = self._bandwidth, 0
        elif not epoch.limited:
            self._flat_epochs += 1
        if self._flat_epochs >= 3 or (congested and (self._congested or self._queueing)):
            self._starting = False
            self._plan.extend([0.5, _EASE_GAIN, 1.0, 1.0])
            self._eased = _MOST_EASING - 1

    def _settle_for(self, rate: float) -> None:
        """Forget that the path was ever faster than `rate`."""
        if rate > 0:
            self._rates.clear()
            self._rates.append(rate)
            self._bandwidth = rate

    def _pipe(self) -> float:
        return self._bandwidth / (1 - self._loss.share) * self.reach

    def _update(self) -> None:
        share, gain = self._loss.share, self._epoch.gain
        needed = self._bandwidth / (1 - share)
        # A lost packet stays in the window until it is given up, a little later than a round trip.
        pipe = needed * self.reach * (1 + share / 2)
        pause = min(needed * _RECEIVER_PAUSE, self._buffer)
        if self._starting:
            self.rate = max(_STARTUP_GAIN * needed, self._first_rate)
            self.window = int(max(INITIAL_WINDOW + self._delivered, 2.2 * pipe + pause))
            return
        # While a queue stands the path is full, and making up for loss would only lengthen it.
        rate = gain * (self._bandwidth if self._queueing and gain <= 1 else needed)
        self.rate = max(rate + (_SPARE / max(self.reach, 0.02) if gain > 1 else 0), 4.0)
        window = pipe / 2 if self._checking_rtt_until else max(WINDOW_GAIN * pipe, pipe + pause)
        self.window = int(window) + _SPARE
