"""What a handshake gives to the session that follows it."""

from typing import Any, NamedTuple

from p2pfountain.kernels.packets import PlainKey


class Terms(NamedTuple):
    """The keys of a session, and what the peer said of itself."""

    send_key: PlainKey
    receive_key: PlainKey
    identity: bytes
    their_index: int
    buffer: int  # data packets that its socket can hold
    greeting: dict[str, Any]
