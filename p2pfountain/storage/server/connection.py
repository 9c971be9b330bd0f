"""A node's session with one storage client: its requests, from arrival until their answers are delivered.

Whatever ends the session, `release` gives back its permits, its upload memory and its draft. What a running
job uses is given back when that job ends.
"""

import contextlib
import math
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from p2pfountain.errors import FountainError
from p2pfountain.runtime.faults import InternalError, Part
from p2pfountain.runtime.scope import Runtime, Scope
from p2pfountain.storage.rpc.channel import MAX_BODY, MOST_OFFERS, RECEIVE_ROOM, Channel, Incoming, Outgoing
from p2pfountain.storage.server.requests import Action, Requests
from p2pfountain.storage.server.scheduler import Permit, Scheduler
from p2pfountain.storage.server.uploads import UploadMemory
from p2pfountain.wire.closing import CloseReason
from p2pfountain.wire.fields import ProtocolError
from p2pfountain.wire.session import Session

MOST_ACTIVE_FOR_ONE = 8  # requests of one session that have begun, and whose answers are not delivered
# Seconds without a request or a block, after which a session that has a draft is closed to free its quota.
# A writer goes at the pace of its slowest node, so the others may wait long.
DRAFT_PATIENCE = 3600.0
_LONGEST_REFUSAL = 250  # characters, which fit a message in any script


class Resources(NamedTuple):
    """What several connections share."""

    runtime: Runtime
    # One scope runs the jobs of them all. Workers are divided among scopes, so more sessions get no more.
    jobs: Scope
    scheduler: Scheduler
    uploads: UploadMemory
    on_done: Callable[[Action], None]  # called after each request that succeeded


@dataclass(eq=False, slots=True)
class _Request:
    number: int
    action: Action
    reserved: int  # bytes of upload memory
    permit: Permit | None = None
    answer: Outgoing | None = None  # once it has been offered


class Connection(Channel):
    """Serves one session. `on_released` is called with it when the session has ended."""

    def __init__(
        self,
        now: float,
        session: Session,
        requests: Requests,
        shared: Resources,
        on_released: Callable[["Connection"], None],
    ) -> None:
        super().__init__(session)
        self._requests, self._shared, self._on_released = requests, shared, on_released
        self._scope = Scope(shared.runtime, Part.REQUEST, self._on_fault)
        self.share, self.host = requests.only, session.route.address[0]
        self.groups: tuple[Hashable, ...] = self.share, (self.share, self.host), session
        self.active_at = now  # of its last request or block
        self._queue: deque[_Request] = deque()  # those that have not begun
        self._active: dict[int, _Request] = {}  # by number
        self._running: set[_Request] = set()  # the active ones that have a job
        self._to_reload: dict[_Request, None] = {}  # the active ones whose dropped answers are needed
        self._reserved: dict[int, int] = {}  # by number: the upload memory of bodies on their way
        self._released = False

    # Receiving requests

    def longest_body(self, number: int) -> int:
        return 0 if self.share else MAX_BODY

    def on_offer(self, now: float) -> None:
        self._shared.uploads.update(now, self)

    @property
    def next_upload(self) -> int:
        if self.session.closed or not self.offers:
            return 0
        held, size = self._shared.uploads.held_by(self), self.offers[0].size
        return size if not held or held + size <= RECEIVE_ROOM else 0

    @property
    def reclaimable(self) -> int:
        return self._shared.uploads.held_by(self) - sum(request.reserved for request in self._running)

    def begin_upload(self, now: float) -> None:
        with self._contained(now):
            self._reserved[self.offers[0].number] = self.offers[0].size
            self.take(self.accept_offer())

    def close_as_too_slow(self) -> None:
        self.session.close(CloseReason.TOO_SLOW, "other uploads need the memory")

    def on_blocks(
        self, now: float, forwarded: bool, segment: int, stream: int, position: int, blocks: memoryview
    ) -> None:
        self.active_at = now
        super().on_blocks(now, forwarded, segment, stream, position, blocks)

    def on_received(self, now: float, number: int, head: list[Any], body: memoryview) -> None:
        if len(self._queue) >= MOST_OFFERS:
            raise ProtocolError("too many requests")
        if number in self._active or any(request.number == number for request in self._queue):
            raise ProtocolError("a request's number is in use")
        action = self._requests.prepare(head, body)
        self._queue.append(_Request(number, action, self._reserved.pop(number, 0)))
        self.active_at = now
        self._shared.scheduler.update(self)

    # Running them

    @property
    def is_ready(self) -> bool:
        if self.session.closed:
            return False
        if self._to_reload:
            return True
        if not self._queue or len(self._active) >= MOST_ACTIVE_FOR_ONE:
            return False
        exclusive = any(request.action.exclusive for request in (self._queue[0], *self._running))
        return not (self._running and exclusive)

    def begin(self, now: float, permit: Permit) -> None:
        if self._to_reload:
            del self._to_reload[request := next(iter(self._to_reload))]
        else:
            request = self._queue.popleft()
            self._active[request.number] = request
        request.permit = permit
        self._running.add(request)
        on_end = partial(self._on_job_end, request)
        self._shared.jobs.submit(request.action.work, on_end, on_end, long=request.action.long)

    def _on_job_end(self, request: _Request, now: float, result: bytes | FountainError | None) -> None:
        self._running.remove(request)
        self._shared.uploads.release(self, request.reserved)
        request.reserved = 0
        with self._contained(now):
            if not isinstance(result, FountainError):
                self._shared.on_done(request.action)
            if self.session.closed is None:
                self._answer(now, request, result or b"")
        with self._contained(now):  # Apart from the above, since it must follow a fault there too.
            if self.session.closed:
                self._finish(request)
                self._drop_draft()
            elif self._requests.has_draft:
                self._scope.watch(self)
            self._shared.scheduler.update(self)
            self._shared.uploads.update(now, self)

    # Answering them

    def _answer(self, now: float, request: _Request, result: bytes | FountainError) -> None:
        if request.answer:
            # A change that keeps the size passes here. Clients verify what they read, as they trust no node.
            if isinstance(result, FountainError) or len(result) != request.answer.size:
                self.session.close(CloseReason.TOO_SLOW, "the data changed before it was delivered")
                return
            request.answer.data = memoryview(result)
            self.session.offer_blocks()
        elif isinstance(result, FountainError):
            self.send(request.number, [result.exit_code, str(result)[:_LONGEST_REFUSAL]], b"")
            if isinstance(result, InternalError) and self._requests.has_draft:
                self.session.close_when_delivered(CloseReason.INTERNAL_ERROR)  # the draft may be in any state
        else:
            request.answer = self.send(request.number, [0], result)
        if request.answer and request.permit:
            self._shared.scheduler.start_slice(now, request.permit, partial(self._drop_answer, request))
        else:
            self._finish(request)

    def _drop_answer(self, request: _Request, now: float) -> None:
        """The scheduler has taken the request's permit back."""
        with self._contained(now):
            assert request.answer
            request.permit = None
            self.drop_data(request.answer)
            self._reload_if_needed(request.answer)

    def _reload_if_needed(self, answer: Outgoing) -> None:
        request = self._active[answer.number]
        if request.permit is None and answer.has_unsent_blocks:
            self._to_reload[request] = None
            self._shared.scheduler.update(self)

    def on_taken(self, body: Outgoing) -> None:
        self.start_sending(body)
        self._reload_if_needed(body)

    def on_progress(self, body: Incoming | Outgoing, packets: int) -> None:
        if isinstance(body, Outgoing) and body.left:
            self._reload_if_needed(body)
        elif isinstance(body, Outgoing):
            self._finish(self._active[body.number])
            self._shared.scheduler.update(self)

    def _finish(self, request: _Request) -> None:
        self._active.pop(request.number, None)
        if request.permit:
            self._shared.scheduler.release(request.permit)
        if request.answer:
            request.answer.data = None

    # Ending

    def poll(self, now: float) -> None:
        if now >= self.deadline():
            self.session.close(CloseReason.IDLE, "nothing was written for too long")

    def deadline(self) -> float:
        is_watched = self._requests.has_draft and self.session.closed is None
        return self.active_at + DRAFT_PATIENCE if is_watched else math.inf

    @contextlib.contextmanager
    def _contained(self, now: float) -> Iterator[None]:
        """Make an exception end this session alone, in a call from something that sessions share."""
        try:
            yield
        except Exception as error:
            self._scope.fail(now, error)

    def _on_fault(self, now: float, error: FountainError) -> None:
        self.session.close(CloseReason.INTERNAL_ERROR)

    def on_closed(self, now: float) -> None:
        self.release(now)

    def release(self, now: float) -> None:
        """Give back what the closed session holds. Doing so twice is harmless."""
        super().on_closed(now)
        self._scope.close()
        self._shared.uploads.release(self, self.reclaimable)
        for table in (self._queue, self._to_reload, self._reserved):
            table.clear()
        for request in set(self._active.values()) - self._running:
            self._finish(request)
        self._shared.scheduler.update(self)
        self._shared.uploads.update(now, self)
        self._released = True
        self._drop_draft()
        self._on_released(self)

    def _drop_draft(self) -> None:
        if self._released and not self._running and self._requests.has_draft:
            self._shared.jobs.submit(self._requests.abandon, _ignore, _ignore, long=True)


def _ignore(now: float, result: object) -> None:
    pass
