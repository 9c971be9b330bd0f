"""The cluster's handles on its processes: the supervisor, and each peer, which reports JSON events."""

import contextlib
import json
import os
import pickle
import shutil
import socket
import struct
import subprocess
import sys
from collections.abc import AsyncIterator, Sequence
from pathlib import Path
from typing import Any

import trio

from p2pfountain.errors import FountainError, InputError, NoProgressError, PartialError, StorageError
from p2pfountain.formats.text import cause_of, printable
from p2pfountain.sim.processes.rig import GO, Order
from p2pfountain.sim.processes.supervisor import REQUEST, Verb, frame, read_frame, read_number

Event = dict[str, Any]

_FAILURES = {kind.exit_code: kind for kind in (InputError, NoProgressError, StorageError)}
_SUPERVISOR_GONE = "the process that starts the peers has ended. Check that memory is free, and run again."


class Supervisor:
    """A client of the process that forks, kills and reaps peers. `folder` is its scratch folder."""

    def __init__(self, control: socket.socket, folder: Path) -> None:
        self.folder = folder
        self._control = control
        self._one_at_a_time = trio.CapacityLimiter(1)

    async def ask(self, verb: Verb, peer: int = 0, descriptors: Sequence[int] = ()) -> int:
        def exchange() -> int:
            socket.send_fds(self._control, [REQUEST.pack(verb, peer)], descriptors)
            return read_number(self._control)

        try:
            return await trio.to_thread.run_sync(exchange, limiter=self._one_at_a_time)
        except (OSError, struct.error):
            raise FountainError(_SUPERVISOR_GONE) from None

    @contextlib.asynccontextmanager
    async def start(
        self, name: str, udp: socket.socket | None, order: Order | list[str]
    ) -> AsyncIterator["PeerProcess"]:
        """Fork a peer that runs `order` on the socket `udp`, behind a shaped link.

        With no socket, `order` is a list of arguments, and the process opens its own socket, unshaped.
        """
        name = printable(name)
        try:
            ours, theirs = socket.socketpair()
        except OSError as error:
            raise FountainError(f"cannot start {name}: {cause_of(error)}. Try fewer peers.") from None
        async with trio.SocketStream(trio.socket.from_stdlib_socket(ours)) as channel:
            with theirs:
                pid = await self.ask(Verb.START, descriptors=[own.fileno() for own in (theirs, udp) if own])
            if pid < 0:
                raise FountainError(f"cannot start {name}: {os.strerror(-pid).lower()}. Try fewer peers.")
            process = PeerProcess(name, self, pid, channel)
            await process.send(frame(pickle.dumps(order)))
            yield process


class PeerProcess:
    """One forked peer, and the channel that carries its events."""

    def __init__(self, name: str, supervisor: Supervisor, pid: int, channel: trio.SocketStream) -> None:
        self._name, self._supervisor, self._pid, self._channel = name, supervisor, pid, channel
        self._unread = b""
        self._killed = False

    async def send(self, data: bytes) -> None:
        with contextlib.suppress(trio.BrokenResourceError):  # `next_event` will say why
            await self._channel.send_all(data)

    async def go(self, began: float) -> None:
        await self.send(GO.pack(began))

    async def kill(self) -> None:
        self._killed = True
        await self._supervisor.ask(Verb.KILL, self._pid)

    async def next_event(self) -> Event | None:
        """Return the next JSON event, or None once the process has ended. Then call `reap`."""
        while b"\n" not in self._unread:
            try:
                data = await self._channel.receive_some()
            except trio.BrokenResourceError:
                return None
            if not data:
                return None
            self._unread += data
        line, _, self._unread = self._unread.partition(b"\n")
        event: Event = json.loads(line)
        if event["event"] == "error":
            code, message = (
                await self._supervisor.ask(Verb.REAP, self._pid),
                f"{self._name}: {event['message']}",
            )
            if code == PartialError.exit_code:
                raise PartialError(message, recovered=event["recovered"], lost=event["lost"])
            raise _FAILURES.get(code, FountainError)(message)
        return event

    async def reap(self, *, may_exit: bool = False) -> None:
        """Collect the exit code. Raises unless the peer was killed, or exited cleanly with `may_exit`."""
        code = await self._supervisor.ask(Verb.REAP, self._pid)
        if not self._killed and (code or not may_exit):
            how = f"was killed by signal {-code}" if code < 0 else f"exited with code {code}"
            raise FountainError(f"{self._name} {how}, which was no part of the scenario.")


@contextlib.asynccontextmanager
async def open_supervisor(kind: str = "swarm") -> AsyncIterator[Supervisor]:
    """Start the supervisor. However the block ends, the peers are killed and the folder is removed.

    `kind`, "swarm" or "storage", says which commands to load ahead.
    """
    control, theirs = socket.socketpair()
    with control:
        try:
            with theirs:
                # With -P and this interpreter's own search path, the child runs this very copy of the
                # package, and not an unbuilt checkout that happens to be the current folder.
                process = await trio.lowlevel.open_process(
                    [sys.executable, "-P", "-m", "p2pfountain.cli.scenarios.supervisor", kind],
                    stdin=theirs,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                    start_new_session=True,  # out of reach of whatever is sent to our process group
                )
        except OSError as error:
            raise FountainError(f"cannot start the cluster: {cause_of(error)}.") from error
        folder = None
        try:
            await trio.lowlevel.wait_readable(control)
            try:
                folder = Path(os.fsdecode(read_frame(control)))
            except (OSError, struct.error):
                raise FountainError(_SUPERVISOR_GONE) from None
            yield Supervisor(control, folder)
        finally:
            control.close()
            with trio.CancelScope(shield=True):
                if await process.wait() and folder:
                    shutil.rmtree(folder, ignore_errors=True)
