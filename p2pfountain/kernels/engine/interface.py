"""What the packet engine does, in C and in its fallback.

It opens packets, refuses replays, acknowledges, and encodes, seals and paces the blocks that it has been
given. It decides nothing: rates, windows and what to send come from Python, which learns what happened from
events, many at a time. It has no clock, so the simulator runs it too. Sizes and rates are in blocks.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

from p2pfountain.kernels.coding import Graph

RECEIVE_WINDOW = 4096  # how far back a packet may lie and still be told from a replay
MAX_ACK_DELAY = 0.025
LONGEST_BURST = 208  # blocks: four calls with segmentation offload
BATCH_TIME = 0.002  # long enough to spread the cost of a call, short enough for a shallow queue
NEVER = 1 << 62  # as a count

# An event is a tuple of its type, its session's index and its time, and then:
STRAY = 0  # origin, start, end: a handshake packet, or a control packet of no session
CONTROL_RECEIVED = 1  # origin, start, end of the body, whether it is the newest packet, our next number
BLOCKS_RECEIVED = 2  # origin, start, end, newest, whether packets went missing lately, kind and first name
SENT = 3  # first number, tag, count, blocks a packet (0 for control), whether the path had room for more
SKIPPED = 4  # a number that was left out on purpose
Event = tuple[Any, ...]


class Cipher(NamedTuple):
    name: str
    encrypt: int  # the addresses of libsodium's functions
    decrypt: int
    nonce_size: int
    tag_size: int


class Settings(NamedTuple):
    """What holds for all the sessions."""

    limit: float = 0.0  # blocks a second, or 0 for none
    batch_time: float = BATCH_TIME  # a session sends this much of its rate at once
    prompt_gap: float = 0.0  # from one `collect` to the next, if Python has something to answer
    lazy_gap: float = 0.0  # and if it has only something to note
    coalescing_delay: float = 0.0  # for which a quiet socket is left alone after a read
    window: int = 0  # over all sessions, or 0 for none
    turn: int = LONGEST_BURST  # what one session may send of that window at once
    ack_every: int = 96  # blocks


class Tuning(NamedTuple):
    """What holds for one session."""

    rate: float
    ack_delay: float
    window: int  # of blocks above the highest number acknowledged
    acknowledged: int = 0  # one more than that number, in case the engine could not read it
    expected: int = 0  # the number of the next message, which each acknowledgement carries
    skip_at: int = 0  # the packet number from which on to leave one out
    wake_at_blocks: int = NEVER  # received since the session began
    low_water: int = 0  # wake Python promptly when fewer blocks than this are queued
    packet_blocks: int = 1
    eager: bool = False  # wake Python promptly for each acknowledgement
    counted: bool = True  # its blocks count against the window of all sessions


class Payload(NamedTuple):
    """The bytes of some blocks. With a `graph`, `memory` is the composite message that they are drawn from.

    Without one, they lie side by side in it. A block that is shorter than the wire's is padded with zeros.
    """

    memory: memoryview
    block_size: int
    graph: Graph | None = None

    def write(self, stream: int, position: int, count: int, out: memoryview, stride: int) -> None:
        """Put the blocks `stride` bytes apart into `out`, which must hold zeros."""
        size = self.block_size
        if self.graph is not None:
            self.graph.write(self.memory, size, stream, position, count, out, stride)
            return
        for row in range(count):
            block = self.memory[row * size : (row + 1) * size]
            out[row * stride : row * stride + len(block)] = block


class Engine(Protocol):
    """Sessions are known by our index. An origin is up to 48 bytes that say where packets came from."""

    def open(
        self,
        now: float,
        index: int,
        their_index: int,
        cipher: Cipher,
        send_key: bytes,
        receive_key: bytes,
        group: int,
        /,
    ) -> None:
        """Peers that are slow to acknowledge can keep the window of all sessions full. So each `group` may
        send while it has less than an equal part of that window in flight, or nothing."""

    def close(self, index: int, /) -> None: ...
    def route(self, index: int, origin: bytes, /) -> None:
        """Have the pump send the session's packets to `origin`. If that is empty, `transmit` gives them."""

    def configure(self, settings: Settings, /) -> None: ...
    def tune(self, index: int, tuning: Tuning, /) -> None: ...
    def send_blocks(
        self,
        index: int,
        tag: int,
        kind: int,
        segment: int,
        stream: int,
        position: int,
        count: int,
        memory: memoryview,
        block_size: int,
        graph: Graph | None,
        /,
    ) -> None:
        """Queue blocks. `memory` must stay as it is until they have all been sent or recalled."""

    def send_control(self, index: int, tag: int, body: bytes, copies: int, blocks: int, /) -> None:
        """Queue a msgpack map of up to 13 keys, which gets "n" and "a" added. With tag 0 there is no event.

        With `blocks` above 1 it probes for packets of that size, and goes as it is.
        """

    def recall(self, index: int, tag: int, /) -> int:
        """Take queued blocks back, and say how many had not been sent."""

    def seal(self, index: int, body: bytes, /) -> bytes:
        """A control packet for the caller to send, or nothing if the packet numbers have run out."""

    def receive(self, now: float, origin: bytes, packets: bytes | memoryview, /) -> int:
        """Take a packet or a batch. Returns the bytes that there was room for until the next `collect`."""

    def transmit(self, now: float, /) -> tuple[int, bytes, int] | None:
        """A session's index, a packet or a batch that is due, and how many times to send it."""

    def collect(self, now: float, /) -> list[Event]:
        """The events since the last call. The memory that they point into is good until the next."""

    def deadlines(self) -> tuple[float, float]:
        """When to call `collect`, and when `transmit`."""

    def flush(self) -> None:
        """Have the pump act on the calls so far."""


@runtime_checkable
class Pumping(Protocol):
    """An engine that can run on a UDP socket, in a thread of its own: the pump.

    Its origins are a socket address padded to 28 bytes, and then the packet information, if there is any.
    """

    # Takes the socket, whether to try offload, what to add to the monotonic clock, the seconds until a route
    # that refused offload is tried again, and the bytes of one read below which the socket is quiet. Returns
    # a descriptor that is readable when `collect` is due.
    start: Callable[[int, bool, float, float, int], int]

    def failed_sends(self) -> list[tuple[bytes, int]]:
        """The origin and errno of the pump's failed sends since the last call: one for an origin, 64 at most.

        A full buffer, and a packet that is too large for its route, are left out.
        """

    def stop(self) -> None: ...
