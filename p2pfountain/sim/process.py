"""One real `p2pfountain` process on loopback, heard through its JSON events."""

import json
import os
import subprocess
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import trio

from p2pfountain.errors import FountainError, InputError, NoProgressError, StorageError

Event = dict[str, Any]

_FAILURES = {kind.exit_code: kind for kind in (InputError, NoProgressError, StorageError)}


class PeerProcess:
    def __init__(self, name: str, process: trio.Process) -> None:
        self.name = name
        self._process = process
        self._unread = b""

    async def next_event(self) -> Event:
        """What the process says next. Its failure or its end is raised, under its name."""
        assert self._process.stdout is not None
        while b"\n" not in self._unread:
            data = await self._process.stdout.receive_some()
            if not data:
                code = await self._process.wait()
                how = f"was killed by signal {-code}" if code < 0 else f"exited with code {code}"
                raise FountainError(f"{self.name} {how} before its work was done")
            self._unread += data
        line, _, self._unread = self._unread.partition(b"\n")
        event: Event = json.loads(line)
        if event["event"] == "error":
            kind = _FAILURES.get(await self._process.wait(), FountainError)
            raise kind(f"{self.name}: {event['message']}")
        return event


@asynccontextmanager
async def start_peer(name: str, *arguments: str) -> AsyncIterator[PeerProcess]:
    """Run `p2pfountain ARGUMENTS`. However the block ends, the process has ended too."""
    # With -P and this interpreter's own search path, the child runs this very copy of the package,
    # and not an unbuilt checkout that happens to be the current folder.
    command = [sys.executable, "-P", "-m", "p2pfountain", *arguments, "--listen", "127.0.0.1:0", "--json"]
    try:
        process = await trio.lowlevel.open_process(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        )
    except OSError as error:
        raise FountainError(f"cannot start {name}: {error.strerror}. Try fewer peers.") from error
    try:
        yield PeerProcess(name, process)
    finally:
        process.kill()
        with trio.CancelScope(shield=True):
            await process.wait()
            assert process.stdout is not None
            await process.stdout.aclose()
