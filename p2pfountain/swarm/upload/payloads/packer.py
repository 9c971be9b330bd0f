"""One share's answers to requests for chunk indexes and payloads. Each request gets one, sooner or later.

Peers take turns at the workers. One job at most works on a segment, so that those who want the same wait for
it.
"""

import math
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from p2pfountain.errors import FountainError
from p2pfountain.formats.manifest import SEGMENT_SIZE
from p2pfountain.formats.payloads.chunks import FIRST_COPY_SIZE_BITS
from p2pfountain.formats.payloads.payload import EVERY, STORED, WHOLE, Description, Selection
from p2pfountain.kernels.sizes import BLOCK_SIZE
from p2pfountain.runtime.recent import Recent
from p2pfountain.swarm import payload_messages
from p2pfountain.swarm.catalogue import Listed
from p2pfountain.swarm.coder import FASTER_THAN_ZSTD
from p2pfountain.swarm.payload_messages import Refusal, Urgency
from p2pfountain.swarm.peers.peer import Peer
from p2pfountain.swarm.upload.encoder_cache import Loader
from p2pfountain.swarm.upload.payloads.compression import LEVELS, Compression
from p2pfountain.swarm.upload.payloads.maker import Index, Made, Maker
from p2pfountain.swarm.upload.payloads.referrals import Referrals
from p2pfountain.wire.endpoint import Endpoint

MOST_WAITING = 64  # requests of one peer
# Bytes. A payload up to this size goes in the reply, which saves a round trip and the code's spare blocks.
# Replies are not paced, so under a limit it is less.
MOST_INLINE, _MOST_INLINE_IF_LIMITED = 32_000, 2000
_FEW_SEGMENTS = 4  # Their keys take a moment, so such a share is searched for repeats on any path.
_MOST_INDEXES = 128  # of up to 17 KB each
# Bytes a second that a path is taken to carry until it has been filled: 100 Mbit/s, and more if it is near.
_USUAL_RATE, _NEAR_RATE = 12.5e6, 30e6


class Request(NamedTuple):
    """Without `wants_payload`, it is for the keys in `selection.groups`."""

    tag: int
    segment: int
    selection: Selection
    urgency: Urgency
    wants_payload: bool = False
    level: int | None = None  # None leaves it to us
    is_fast: bool = False  # its path is, so that only a segment that is mostly zeros is worth compressing

    @property
    def wanted(self) -> Selection | None:
        """What the payload is to hold. A request for all, with a size of chunks, also wants their keys."""
        if not self.wants_payload:
            return None
        return WHOLE if self.selection.groups == self.selection.chunks == EVERY else self.selection

    @property
    def wants_keys(self) -> bool:
        return self.wanted != self.selection


class Packer:
    """`on_given` is told of each segment that goes out as a payload."""

    def __init__(
        self,
        share_id: bytes,
        loader: Loader,
        compression: Compression,
        endpoint: Endpoint,
        on_given: Callable[[int], None],
    ) -> None:
        self._loader, self._inventory, self._compression = loader, loader.inventory, compression
        self._endpoint, self._on_given = endpoint, on_given
        self._maker = Maker(loader.inventory, share_id)
        self.compresses = True
        self.referrals: Referrals | None = None  # only a seeder has them; fetchers would refer to each other
        self._waiting: dict[Peer, deque[Request]] = {}
        self._working: dict[int, Peer] = {}  # by segment
        self._served: set[Peer] = set()  # those that have had an answer about the content
        self._indexes = Recent[tuple[int, int], Index](_MOST_INDEXES)  # by segment and size
        self._incompressible = 0  # a set of segments

    def on_request(self, now: float, peer: Peer, request: Request) -> None:
        segment, waiting = request.segment, self._waiting.get(peer, ())
        has_no_chunks = segment < self._inventory.first_content and request.selection != WHOLE
        if has_no_chunks or not self._inventory.has(segment) or len(waiting) >= MOST_WAITING:
            _refuse(peer, request, Refusal.PLAIN)
        elif peer.greeting.updating and (referral := self._claim(now, peer, request)):
            _refuse(peer, request, referral)
        elif request.wanted != WHOLE or peer.greeting.updating or not self._is_fast(peer):
            self._queue(now, peer, request)
        elif segment >= self._inventory.first_content:
            self._queue(now, peer, request._replace(is_fast=True))
        else:
            _refuse(peer, request, Refusal.FAST)

    @property
    def _has_few_segments(self) -> bool:
        return self._inventory.count - self._inventory.first_content <= _FEW_SEGMENTS

    def _queue(self, now: float, peer: Peer, request: Request) -> None:
        if not self._answer_from_memory(now, peer, request):
            self._waiting.setdefault(peer, deque()).append(request)
            self._work(now)

    def prepare(self) -> None:
        """Make the payload that a first copy will ask for first, so that its link need not wait for that."""
        segment, size_bits = self._inventory.first_content, FIRST_COPY_SIZE_BITS
        if not self.compresses or self._endpoint.upload_limit or not self._inventory.has(segment):
            return
        level = self._compression.level_for(2 * _USUAL_RATE, SEGMENT_SIZE)
        work = partial(self._maker.make, segment, size_bits, None, WHOLE, level)

        def done(now: float, made: Made) -> None:
            self._remember(segment, size_bits, made, has_tried_whole=True)

        # If it cannot be read, the first request will say so.
        self._loader.scope.submit(work, done, lambda now, error: None, ahead=True)

    def _remember(self, segment: int, size_bits: int, made: Made, *, has_tried_whole: bool) -> Listed | None:
        if made.keys:
            self._indexes.put((segment, size_bits), made.keys)
        if made.description:
            return self.keep(segment, made.description, made.data)
        self._incompressible |= has_tried_whole << segment
        return None

    def forget(self, peer: Peer) -> None:
        self._waiting.pop(peer, None)
        self._served.discard(peer)

    def keep(self, segment: int, description: Description, data: bytes) -> Listed:
        """List a payload that is known to be right."""
        listed = self._inventory.payloads.add(segment, description)
        listed.make = partial(self._maker.remake, segment, description)
        self._compression.keep(listed, data)
        return listed

    def _claim(self, now: float, peer: Peer, request: Request) -> Refusal | None:
        referrals = self.referrals
        referral = referrals.claim(now, peer, request.segment, request.urgency) if referrals else None
        if not referral:
            self._on_given(request.segment)
        return referral

    def _limit(self, peer: Peer) -> float:
        """The lower of the two ends' limits, in bytes a second."""
        return min(self._endpoint.upload_limit or math.inf, peer.greeting.limit or math.inf)

    def _is_fast(self, peer: Peer) -> bool:
        controller = peer.session.sent_packets.controller
        seems_fast = controller.is_starting and peer.is_near and peer.is_on_this_host
        is_fast = seems_fast or controller.bandwidth > FASTER_THAN_ZSTD
        return is_fast and self._limit(peer) > FASTER_THAN_ZSTD * BLOCK_SIZE

    def _level(self, peer: Peer, request: Request) -> int:
        if not self.compresses or request.level == STORED:
            return STORED
        if request.is_fast or request.level in LEVELS:
            return request.level if request.level in LEVELS else min(LEVELS)
        controllers = [one.session.sent_packets.controller for one in {peer, *self._waiting}]
        rate = sum(controller.bandwidth for controller in controllers) * BLOCK_SIZE
        if any(controller.is_starting for controller in controllers):
            guess = _NEAR_RATE if peer.is_near else _USUAL_RATE
            # A peer's link is idle until its first payload is made, so that one is made sooner: the more so
            # if it is a small part of the share.
            haste = 2 if self._has_few_segments else 5
            rate = max(rate, guess if peer in self._served else haste * guess)
        return self._compression.level_for(max(min(rate, self._limit(peer)), 1.0), self._size(request))

    def _size(self, request: Request) -> int:
        """About how many bytes are selected."""
        selection, length = request.selection, self._inventory.segment(request.segment).length
        if selection.chunks == EVERY:
            return length
        return min(length, selection.chunks.bit_count() * 2 << selection.size_bits) or 1

    def _answer_from_memory(self, now: float, peer: Peer, request: Request) -> bool:
        segment, wanted = request.segment, request.wanted
        index = self._indexes.get((segment, request.selection.size_bits))
        if request.wants_keys and index is None:
            return False
        may_compress = self.compresses and request.level != STORED
        if wanted is None or (wanted == WHOLE and (self._incompressible >> segment & 1 or not may_compress)):
            self._answer(now, peer, request, index, None)
            return True
        for listed in self._inventory.payloads.verified(segment, wanted):
            level = listed.description.level
            if request.level in (None, level) and (may_compress or level == STORED):
                self._answer(now, peer, request, index, listed)
                return True
        return False

    def _answer(
        self, now: float, peer: Peer, request: Request, index: Index | None, listed: Listed | None
    ) -> None:
        if listed and (referral := self._claim(now, peer, request)):
            _refuse(peer, request, referral)
            return
        if request.segment >= self._inventory.first_content:
            self._served.add(peer)
        replies: list[bytes] = []
        if index and index.chunks and request.wants_keys:
            replies += payload_messages.index(request.tag, index.keys(request.selection.groups))
        most = _MOST_INLINE_IF_LIMITED if self._limit(peer) < math.inf else MOST_INLINE
        if listed and listed.data and len(listed.data) <= most:
            replies += payload_messages.inline(request.tag, listed.description.level, listed.data)
        elif listed:
            self._inventory.payloads.add(listed.segment, listed.description)
            replies.append(payload_messages.payload(request.tag, listed.number, listed.description))
        elif request.wants_payload or not replies:
            replies.append(payload_messages.refusal(request.tag, self._reason(request)))
        for reply in replies:
            peer.session.send(reply)

    def _reason(self, request: Request) -> Refusal:
        is_searched = request.wants_keys and self._has_few_segments
        return Refusal.FAST if request.is_fast and not is_searched else Refusal.PLAIN

    def _is_due(self, peer: Peer) -> bool:
        """A peer's first job runs alone, since two may share a core."""
        may_overlap = peer in self._served or peer not in self._working.values()
        return may_overlap and self._waiting[peer][0].segment not in self._working

    def _work(self, now: float) -> None:
        while len(self._working) < self._compression.workers:
            if (peer := next(filter(self._is_due, self._waiting), None)) is None:
                return
            queue = self._waiting.pop(peer)
            request = queue.popleft()
            if queue:
                self._waiting[peer] = queue
            if not self._answer_from_memory(now, peer, request):
                self._submit(now, peer, request)

    def _submit(self, began: float, peer: Peer, request: Request) -> None:
        segment, size_bits, level = request.segment, request.selection.size_bits, self._level(peer, request)
        self._working[segment] = peer

        def done(now: float, made: Made) -> None:
            del self._working[segment]
            if made.description:
                self._compression.measure(made.description.level, made.size, len(made.data), now - began)
            has_tried_whole = request.wanted == WHOLE and level != STORED and not request.is_fast
            listed = self._remember(segment, size_bits, made, has_tried_whole=has_tried_whole)
            if not peer.session.closed:
                self._answer(now, peer, request, made.keys, listed)
            self._work(now)

        def failed(now: float, error: FountainError) -> None:
            del self._working[segment]
            self._loader.on_unreadable(now, segment, error)
            _refuse(peer, request, Refusal.PLAIN)
            self._work(now)

        index = self._indexes.get((segment, size_bits))
        cut_at = 0 if self._reason(request) is Refusal.FAST else size_bits
        work = partial(self._maker.make, segment, cut_at, index, request.wanted, level, request.is_fast)
        self._loader.scope.submit(work, done, failed, ahead=True)


def _refuse(peer: Peer, request: Request, reason: Refusal) -> None:
    peer.session.send(payload_messages.refusal(request.tag, reason))
