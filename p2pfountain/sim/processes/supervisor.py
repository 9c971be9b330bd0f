"""The process that owns a cluster's peers and its scratch folder.

It has imported everything, so a peer that it forks joins in milliseconds, where a new interpreter would
take half a second. When its control socket ends, as it does however the cluster dies, it kills the peers
and removes the folder.
"""

import contextlib
import enum
import gc
import os
import pickle
import signal
import socket
import struct
import sys
import tempfile
import threading
from collections.abc import Callable, Sequence
from typing import NoReturn

from p2pfountain.node.driver import NETWORK
from p2pfountain.sim.processes.rig import Rig

REQUEST = struct.Struct("ii")  # a verb and a process id
NUMBER = struct.Struct("i")  # a reply, or the length of what follows
Command = Callable[[Sequence[str]], object]


class Verb(enum.IntEnum):
    START = 1  # comes with a channel, and any UDP socket; the reply is a process id, or minus an errno
    KILL = 2
    REAP = 3  # the reply is the exit code


def frame(data: bytes) -> bytes:
    return NUMBER.pack(len(data)) + data


def read_number(sock: socket.socket) -> int:
    return int(NUMBER.unpack(sock.recv(NUMBER.size, socket.MSG_WAITALL))[0])


def read_frame(sock: socket.socket) -> bytes:
    return sock.recv(read_number(sock), socket.MSG_WAITALL)


def supervise(command: Command) -> None:
    """Serve the control socket on standard input. `command` is the program that each peer runs."""
    # A service manager signals every process at once, and this one has to be the last to go.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    # A process id is ours to signal until we reap it, so nothing may be reaped for us.
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    gc.freeze()  # or each peer's collector would copy the pages that they share
    control = socket.socket(fileno=0)
    peers: set[int] = set()
    with tempfile.TemporaryDirectory(prefix="p2pfountain-cluster-") as folder:
        try:
            control.sendall(frame(os.fsencode(folder)))
            _serve(control, peers, command)
        finally:
            for peer in peers:
                os.kill(peer, signal.SIGKILL)
            for peer in peers:
                os.waitpid(peer, 0)


def _serve(control: socket.socket, peers: set[int], command: Command) -> None:
    while True:
        request, descriptors, _, _ = socket.recv_fds(control, REQUEST.size, 2)
        if not request:
            return
        (verb, peer), reply = REQUEST.unpack(request), 0
        if verb == Verb.START:
            try:
                reply = os.fork() or _run_peer(command, *descriptors)
                peers.add(reply)
            except OSError as error:
                reply = -(error.errno or 1)
        elif peer not in peers:
            pass  # it has been reaped, and its id may be another's by now
        elif verb == Verb.KILL:
            os.kill(peer, signal.SIGKILL)
        else:
            peers.remove(peer)
            reply = os.waitstatus_to_exitcode(os.waitpid(peer, 0)[1])
        for descriptor in descriptors:
            os.close(descriptor)
        control.sendall(NUMBER.pack(reply))


def _exit_when_closed(channel: socket.socket) -> NoReturn:
    """Exit when the cluster closes `channel`, even if the supervisor was killed first."""
    with contextlib.suppress(OSError):
        channel.recv(1)
    os._exit(1)


def _run_peer(command: Command, channel: int, udp: int | None = None) -> NoReturn:
    code = 1
    try:
        for standard in (0, 1):
            os.dup2(channel, standard)
        sys.stdout = os.fdopen(1, "w", closefd=False)  # the old object takes it for a file that can seek
        signal.signal(signal.SIGINT, signal.default_int_handler)
        connection = socket.socket(fileno=channel)
        order = pickle.loads(read_frame(connection))  # only our own cluster holds the other end
        if udp is None:
            os.environ.pop("NOTIFY_SOCKET", None)  # a service manager must not take it for the cluster
            threading.Thread(target=_exit_when_closed, args=[connection], daemon=True).start()
            command(order)
        else:
            NETWORK.set(Rig(order, socket.socket(fileno=udp), connection))
            command(order.arguments)
    except SystemExit as end:
        code = int(end.code or 0)
    finally:
        # Unwinding any further would run the supervisor's own cleanup.
        os._exit(code)
