"""The control socket in the state folder: both of its ends. One JSON line goes each way."""

import contextlib
import json
import os
import socket
import struct
import sys
import time
from collections.abc import Awaitable, Callable, Iterator
from pathlib import Path
from typing import Any

from p2pfountain.errors import FountainError, InputError, NoProgressError, StorageError
from p2pfountain.files.state import default_path
from p2pfountain.formats.text import cause_of, printable
from p2pfountain.runtime.faults import Faults, Part

CONTROL_VERSION = 1
NOT_UNDERSTOOD = "cannot obey a control message: its command or an argument is wrong. Check it."
Message = dict[str, Any]

_NAME = "control"
_LONGEST_ADDRESS = 100  # sun_path has 104 bytes on macOS and 108 on Linux
_MOST_REPLY = 1 << 28
_ERRORS = {kind.exit_code: kind for kind in (InputError, NoProgressError, StorageError)}


def _open() -> socket.socket:
    if not hasattr(socket, "AF_UNIX"):
        raise InputError("cannot run or control a node: this system has no Unix sockets. Use `seed`.")
    return socket.socket(socket.AF_UNIX)


@contextlib.contextmanager
def _address(state: Path) -> Iterator[str]:
    """A short enough name for the socket. It may change the current folder, so no other thread may run."""
    if len(os.fsencode(state / _NAME)) <= _LONGEST_ADDRESS:
        yield str(state / _NAME)
    elif os.path.isdir("/proc/self/fd") and not os.environ.get("P2PFOUNTAIN_PORTABLE"):
        folder = os.open(state, os.O_RDONLY)
        try:
            yield f"/proc/self/fd/{folder}/{_NAME}"
        finally:
            os.close(folder)
    else:
        with contextlib.chdir(state):
            yield _NAME


def is_trusted(connection: socket.socket) -> bool:
    """Whether the other end is this user or root. Where the system does not tell, the mode must do."""
    if sys.platform != "linux":
        return True
    credentials = struct.Struct("iII")
    user = credentials.unpack(connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, credentials.size))[
        1
    ]
    return user in (0, os.geteuid())


@contextlib.contextmanager
def listen(state: Path) -> Iterator[socket.socket]:
    """For the holder of the folder's lock, so a socket that is there was left by a crash."""
    path = state / _NAME
    with _open() as sock:
        try:
            if path.is_socket():
                path.unlink()
            with _address(state) as address:
                sock.bind(address)
            path.chmod(0o600)  # Nobody can connect before `listen`.
            sock.listen(128)
        except OSError as error:
            raise StorageError(
                f"cannot make the socket {printable(str(path))}: {cause_of(error)}. "
                "Choose another folder with --state."
            ) from None
        try:
            yield sock
        finally:
            with contextlib.suppress(OSError):
                path.unlink()


def _line(message: Message) -> bytes:
    return json.dumps({"version": CONTROL_VERSION, **message}).encode() + b"\n"


def _parse(line: bytes) -> Message:
    try:
        message = json.loads(line)
    except (ValueError, RecursionError):
        message = None
    if not isinstance(message, dict):
        raise InputError("cannot read a control message: it is not a JSON object. Send one on one line.")
    if message.get("version") != CONTROL_VERSION:
        raise InputError("the node and this command are of different versions. Restart the node.")
    return message


async def answer(obey: Callable[[Message], Awaitable[Message]], faults: Faults, line: bytes) -> bytes:
    try:
        return _line(await obey(_parse(line)))
    except Exception as fault:
        error = faults.contain(Part.REQUEST, fault)
        return _line({"error": str(error), "code": error.exit_code})


def _connect(sock: socket.socket, state: Path, wait: float) -> None:
    give_up_at = time.monotonic() + wait
    while True:
        try:
            with _address(state) as address:
                return sock.connect(address)
        except (FileNotFoundError, ConnectionRefusedError):
            if time.monotonic() >= give_up_at:
                raise
        time.sleep(0.05)


def ask(
    state: Path | None, command: str, *, patience: float | None = 60.0, wait: float = 0.0, **arguments: object
) -> Message:
    """What the node on `state` answers. Its errors are raised here. `wait` is for a node that is starting."""
    state = state or default_path()
    where = printable(str(state))
    with _open() as sock:
        sock.settimeout(patience)
        try:
            _connect(sock, state, wait)
            if os.geteuid() and not is_trusted(sock):
                raise PermissionError
            sock.sendall(_line({"command": command, **arguments}))
            with sock.makefile("rb") as stream:
                line = stream.readline(_MOST_REPLY)
        except (FileNotFoundError, NotADirectoryError, ConnectionRefusedError):
            raise NoProgressError(
                f"no node is running on {where}. Start `p2pfountain node`, or give its folder with --state."
            ) from None
        except PermissionError:
            raise StorageError(
                f"cannot control the node on {where}: not permitted. Run as its user."
            ) from None
        except OSError as error:
            raise NoProgressError(
                f"cannot reach the node on {where}: {cause_of(error)}. See its log."
            ) from None
    if not line.endswith(b"\n"):
        raise NoProgressError(f"the node on {where} hung up before it answered. See its log.")
    reply = _parse(line)
    if reply.get("error") == NOT_UNDERSTOOD and command in ("seed", "publish"):
        raise InputError("the node is older than this command, and lacks those flags. Restart the node.")
    if "error" in reply:
        raise _ERRORS.get(reply["code"], FountainError)(reply["error"])
    del reply["version"]
    return reply
