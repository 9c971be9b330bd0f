"""The part of a connection that checks the messages about chunk indexes and payloads, and passes them on."""

from collections.abc import Callable

from p2pfountain.formats.payloads.payload import WHOLE
from p2pfountain.swarm.catalogue import FIRST_PAYLOAD
from p2pfountain.swarm.download.source import Source
from p2pfountain.swarm.fetch import Fetch
from p2pfountain.swarm.messages import MAX_SEGMENTS, Kind
from p2pfountain.swarm.payload_messages import (
    MOST_REPLY,
    read_description,
    read_level,
    read_refusal,
    read_selection,
    read_urgency,
)
from p2pfountain.swarm.peers.peer import Peer
from p2pfountain.swarm.upload.payloads.packer import Packer, Request
from p2pfountain.wire.fields import ProtocolError, natural, typed


class PayloadConnection:
    """`read_segment` checks a segment's number. Each handler is given the share's fetch, if there is one."""

    def __init__(
        self, peer: Peer, source: Source, packer: Packer, read_segment: Callable[[object], int]
    ) -> None:
        self._peer, self._source, self._packer, self._segment = peer, source, packer, read_segment
        self._parts = bytearray()  # of the reply that is coming

    def close(self) -> None:
        self._packer.forget(self._peer)

    def _request(self, tag: object, segment: object, selection: object, urgency: object) -> Request:
        return Request(natural(tag), self._segment(segment), read_selection(selection), read_urgency(urgency))

    def _on_index_request(self, now: float, fetch: Fetch | None, *fields: object) -> None:
        request = self._request(*fields)
        if not request.selection.size_bits:
            raise ProtocolError("a request for keys with no size of chunks")
        self._packer.on_request(now, self._peer, request)

    def _on_payload_request(self, now: float, fetch: Fetch | None, *fields: object) -> None:
        *common, level = fields
        request = self._request(*common)._replace(
            wants_payload=True, level=None if level is None else read_level(level)
        )
        self._packer.on_request(now, self._peer, request)

    def _on_part(self, now: float, fetch: Fetch | None, data: object) -> None:
        self._add_part(data)

    def _add_part(self, data: object) -> None:
        self._parts += typed(data, bytes)
        if len(self._parts) > MOST_REPLY:
            raise ProtocolError("a reply that is too long")

    def _whole_reply(self, last_part: object) -> bytes:
        self._add_part(last_part)
        reply, self._parts = bytes(self._parts), bytearray()
        return reply

    def _on_index(self, now: float, fetch: Fetch | None, tag: object, data: object) -> None:
        keys = self._whole_reply(data)
        if fetch:
            fetch.on_reply(self._source, len(keys), is_payload=False)
            fetch.negotiator.on_index(now, self._source, natural(tag), keys)

    def _on_inline(self, now: float, fetch: Fetch | None, tag: object, level: object, data: object) -> None:
        payload = self._whole_reply(data)
        if fetch:
            fetch.on_reply(self._source, len(payload), is_payload=True)
            fetch.negotiator.on_inline(now, self._source, natural(tag), read_level(level), payload)

    def _on_payload(
        self, now: float, fetch: Fetch | None, tag: object, number: object, *fields: object
    ) -> None:
        if fetch:
            described = _payload_number(number), read_description(WHOLE, *fields)
            fetch.negotiator.on_payload(now, self._source, natural(tag), *described)

    def _on_refusal(self, now: float, fetch: Fetch | None, tag: object, reason: object) -> None:
        if fetch:
            fetch.negotiator.on_refusal(now, self._source, natural(tag), read_refusal(reason))

    def _on_receiving(
        self, now: float, fetch: Fetch | None, segment: object, number: object, *fields: object
    ) -> None:
        index, description = self._segment(segment), read_description(read_selection(fields[0]), *fields[1:])
        if not self._source.has(index):
            self._source.describe(index, _payload_number(number), description, is_vouched=False)


def _payload_number(value: object) -> int:
    if natural(value, MAX_SEGMENTS) < FIRST_PAYLOAD:
        raise ProtocolError("a payload with the number of a segment")
    return natural(value)


HANDLERS: dict[Kind, Callable[..., None]] = {
    kind: handler
    for kind in Kind
    if (handler := getattr(PayloadConnection, f"_on_{kind.name.lower()}", None))
}
