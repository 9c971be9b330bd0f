"""Reliable, ordered control messages, on top of packets that may be lost."""

from collections import deque

from p2pfountain.wire.fields import ProtocolError

MAX_MESSAGE = 1100
WINDOW = 256  # messages on their way at once, and so the most that the other end must hold back
_FRAMING = 14  # msgpack's array, number and length around one message
# A credit that waits a round trip for its resend stalls the source. Short messages therefore ride
# again, unasked, on the next packets with messages.
_SHORT, _ECHOES = 48, 2

Numbered = tuple[int, bytes]


class ReliableMessages:
    """Both directions of one session's messages. Each has a number, counted from 0."""

    __slots__ = ("_confirmed", "_early", "_echoes", "_next", "_queue", "expected")

    def __init__(self) -> None:
        self._next = 0
        self._confirmed = 0  # the other end has every message below this
        self._queue: deque[Numbered] = deque()
        self._echoes: list[tuple[int, Numbered]] = []
        self.expected = 0
        self._early: dict[int, bytes] = {}

    @property
    def backlog(self) -> int:
        return self._next - self._confirmed

    @property
    def ready(self) -> bool:
        return bool(self._queue) and self._queue[0][0] < self._confirmed + WINDOW

    @property
    def is_bulky(self) -> bool:
        """Whether the next message fills most of a packet."""
        return bool(self._queue) and len(self._queue[0][1]) > MAX_MESSAGE * 9 // 10

    @property
    def has_echoes(self) -> bool:
        return any(number >= self._confirmed for _, (number, _) in self._echoes)

    def send(self, message: bytes) -> None:
        assert len(message) <= MAX_MESSAGE
        self._queue.append((self._next, message))
        self._next += 1

    def take(self, room: int) -> tuple[list[Numbered], list[Numbered]]:
        """What fits a packet: messages to track until acknowledged, and echoes of earlier ones."""
        fresh, echoed, later = [], [], []
        while self.ready and len(self._queue[0][1]) + _FRAMING <= room:
            fresh.append(self._queue.popleft())
            room -= len(fresh[-1][1]) + _FRAMING
        for left, numbered in self._echoes:
            if numbered[0] >= self._confirmed and room >= _SHORT + _FRAMING:
                room -= len(numbered[1]) + _FRAMING
                echoed.append(numbered)
                if left > 1:
                    later.append((left - 1, numbered))
        self._echoes = later + [(_ECHOES, numbered) for numbered in fresh if len(numbered[1]) <= _SHORT]
        return fresh, echoed

    def resend(self, lost: list[Numbered]) -> None:
        if missing := [numbered for numbered in lost if numbered[0] >= self._confirmed]:
            self._queue = deque(sorted([*missing, *self._queue]))

    def confirm(self, expected: int) -> None:
        if expected > self._next:
            raise ProtocolError("confirmed a message that was never sent")
        self._confirmed = max(self._confirmed, expected)

    def receive(self, number: int, message: bytes) -> list[bytes]:
        """The messages that are now in order."""
        if len(message) > MAX_MESSAGE:
            raise ProtocolError("a message that is too long")
        if number >= self.expected + WINDOW:
            raise ProtocolError("a message beyond the window")
        if number >= self.expected:
            self._early[number] = message
        ready = []
        while self.expected in self._early:
            ready.append(self._early.pop(self.expected))
            self.expected += 1
        return ready
