"""Sends that this machine refused, so that the silence which follows is not blamed on the peer."""

import errno
import logging
import math
import time
from collections.abc import Iterable, Mapping

from p2pfountain.formats.address import Address, join_address
from p2pfountain.runtime.recent import Recent
from p2pfountain.units import some_of

log = logging.getLogger("p2pfountain")
_NO_ROUTE = "Check its network connection and its routes"
# The cause and the next step. Any other error, such as a full buffer, is an ordinary loss.
_CAUSES = {
    errno.EPERM: ("operation not permitted", "Let outgoing UDP through its firewall"),
    errno.EACCES: ("permission denied", "Check the address, and its firewall, routes and security policy"),
    errno.ENETUNREACH: ("network is unreachable", _NO_ROUTE),
    errno.EHOSTUNREACH: ("no route to host", _NO_ROUTE),
    errno.ENETDOWN: ("network is down", _NO_ROUTE),
    errno.EHOSTDOWN: ("host is down", _NO_ROUTE),
    errno.EADDRNOTAVAIL: ("it has no address to send from", "Check its network connection, and --listen"),
    # What Linux says of a blackhole route, and of a loopback source for another machine.
    errno.EINVAL: ("no route from the address that it listens on", "Check --listen, and its routes"),
}
_MOST_ADDRESSES = 1024
# The pump does not report success, so its refusals lapse. Unanswered probes are at most a second apart.
_PUMP_MEMORY = 3.0
_QUIET = 600.0  # seconds without a cause, after which it is worth logging again


class Refusals:
    """The addresses to which the last send was refused."""

    def __init__(self) -> None:
        self.addresses = Recent[Address, tuple[int, float]](_MOST_ADDRESSES)  # errno, and until when it holds
        self._seen_at: dict[int, float] = {}  # by errno

    def note(self, address: Address, code: int | None, *, calling: bool = False, pump: bool = False) -> None:
        """A send failed with the errno `code`. The sender removes the address when one succeeds.

        It is logged unless we were `calling`: a link often names an address of a family that has no route.
        """
        if code not in _CAUSES:
            return
        now = time.monotonic()
        lasts = not pump or self.addresses.get(address) == (code, math.inf)
        self.addresses.put(address, (code, math.inf if lasts else now + _PUMP_MEMORY))
        if not calling:
            if now > self._seen_at.get(code, -math.inf) + _QUIET:
                log.warning("%s", describe({address: code}))
            self._seen_at[code] = now

    def among(self, addresses: Iterable[Address]) -> dict[Address, int]:
        """The errno for each of `addresses` that is refused."""
        now, known = time.monotonic(), self.addresses
        return {at: known[at][0] for at in addresses if at in known and now < known[at][1]}


def describe(refused: Mapping[Address, int]) -> str:
    """Whom this machine refuses to send to, why, and the next step. It begins in lower case."""
    by_code: dict[int, list[str]] = {}
    for address, code in refused.items():
        by_code.setdefault(code, []).append(join_address(*address))
    parts = [f"to {some_of(names)} ({_CAUSES[code][0]})" for code, names in by_code.items()]
    steps = dict.fromkeys(_CAUSES[code][1] for code in by_code)
    return f"this machine refuses to send {' and '.join(parts)}. {'. '.join(steps)}."


def postscript(refused: Mapping[Address, int]) -> str:
    """The same, to append to another message. It is empty if none is refused."""
    return f" Also, {describe(refused)}" if refused else ""
