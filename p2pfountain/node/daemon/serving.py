"""A server of one short request for each connection, bounded in number, size and time."""

import contextlib
import socket
from collections.abc import Awaitable, Callable

import trio

from p2pfountain.runtime.faults import Faults, Part

_MOST_CONNECTIONS = 64
_MOST_BYTES = 1 << 16
_PATIENCE = 10.0  # for the request to arrive, and again for the answer to be taken


async def serve(
    sock: socket.socket,
    end: bytes,
    answer: Callable[[bytes], Awaitable[bytes]],
    faults: Faults,
    admits: Callable[[socket.socket], bool] = lambda _: True,
) -> None:
    """Answer what comes before `end`. The caller closes `sock`."""
    room = trio.Semaphore(_MOST_CONNECTIONS)

    async def attend(connection: socket.socket) -> None:
        try:
            with connection, contextlib.suppress(trio.BrokenResourceError, trio.TooSlowError):
                if not admits(connection):
                    return
                stream = trio.SocketStream(trio.socket.from_stdlib_socket(connection))
                with stream.socket:
                    if (request := await _read(stream, end)) is not None:
                        reply = await answer(request)
                        with trio.fail_after(_PATIENCE):
                            await stream.send_all(reply)
        except Exception as error:
            faults.contain(Part.REQUEST, error)
        finally:
            room.release()

    sock.setblocking(False)
    async with trio.open_nursery() as nursery:
        while True:
            await room.acquire()
            await trio.lowlevel.wait_readable(sock)
            try:
                connection, _ = sock.accept()
            except OSError:
                room.release()
                await trio.sleep(0.1)  # Out of descriptors, most likely.
                continue
            nursery.start_soon(attend, connection)


async def _read(stream: trio.SocketStream, end: bytes) -> bytes | None:
    data = b""
    with trio.fail_after(_PATIENCE):
        while end not in data:
            if len(data) >= _MOST_BYTES or not (more := await stream.receive_some(_MOST_BYTES - len(data))):
                return None
            data += more
    return data.partition(end)[0]
