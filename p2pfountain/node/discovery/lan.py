"""mDNS on each interface that is up. An answer goes out where the question came in, with the addresses there.

Nothing is sent unasked, so a thousand idle shares cost the network nothing.
"""

import logging
import secrets
from collections.abc import Collection
from ipaddress import ip_address
from random import Random
from typing import Any, NamedTuple

import trio
from zeroconf import DNSIncoming  # type: ignore[attr-defined]  # its __all__ leaves out the DNS classes

from p2pfountain.formats.text import cause_of, printable
from p2pfountain.node.discovery import mdns
from p2pfountain.node.discovery.method import Found
from p2pfountain.node.sockets.addresses import MOST_HINTS
from p2pfountain.node.sockets.interfaces import Interface, likeliest, live_interfaces
from p2pfountain.node.sockets.multicast import join
from p2pfountain.node.sockets.udp import Udp

log = logging.getLogger("p2pfountain")
_RECHECK = 10.0  # this machine's interfaces
# Answers wait for up to 120 ms, or a second more if they were just sent (RFC 6762, section 6).
_PAUSES = (0.2, 0.4, 0.8)
_LARGEST_PACKET = 9000  # section 17
_MOST_SOCKETS = 256  # a quarter of the usual limit on open files


class _Place(NamedTuple):
    """Where one socket listens, and what it answers with."""

    interface: Interface
    version: int  # of IP
    hosts: tuple[str, ...]


class _Member:
    """One membership of the mDNS group."""

    def __init__(self, place: _Place, zone: mdns.Zone) -> None:
        self.interface = place.interface
        self.socket, self.group = join((mdns.GROUPS[place.version], mdns.PORT), place.interface)
        self.responder = mdns.Responder(zone, place.hosts, Random())
        self.scope = trio.CancelScope()

    def send(self, packet: bytes, address: tuple[Any, ...]) -> OSError | None:
        try:
            self.socket.sendto(packet, address)
        except OSError as error:
            return error
        return None

    def is_on_link(self, host: str) -> bool:
        source = ip_address(host.partition("%")[0])
        return any(source in ip.network for ip in self.interface.ips)


class Lan:
    def __init__(self, udp: Udp, shares: Collection[bytes]) -> None:
        self._udp = udp
        self._zone = mdns.Zone(shares, secrets.token_hex(8), udp.address[1])
        self._answers = mdns.Answers(self._zone.server)
        self._members: dict[_Place, _Member] = {}
        self._asking = 0  # look-ups that are under way
        self._tried_opening = trio.Event()
        self._failure = self._refusal = ""  # why no socket is open, and why the last question did not go out
        self._warned: set[str] = set()

    @property
    def tried(self) -> str:
        failure = self._failure or self._refusal
        return "on the local network" + (f" (mDNS failed: {failure})" if failure else "")

    async def run(self) -> None:
        try:
            async with trio.open_nursery() as nursery:
                while True:
                    self._follow(await trio.to_thread.run_sync(self._places), nursery)
                    self._tried_opening.set()
                    await trio.sleep(_RECHECK)
        finally:
            self._members.clear()

    def _places(self) -> list[_Place]:
        bound, _, zone = self._udp.address[0].partition("%")
        places = []
        for interface in live_interfaces():
            ips = [ip for ip in interface.ips if self._udp.reaches((str(ip.ip), 0))]
            if not self._udp.wildcard:
                ips = [ip for ip in ips if str(ip.ip) == bound and zone in ("", str(interface.number))]
            if hosts := tuple(likeliest(ips)[:MOST_HINTS]):
                places += [
                    _Place(interface, version, hosts) for version in sorted({ip.version for ip in ips})
                ]
        # The host's end of each container's cable has only a link-local address, and matters least.
        return sorted(places, key=lambda place: ip_address(place.hosts[0]).is_link_local)

    def _follow(self, places: list[_Place], nursery: trio.Nursery) -> None:
        """Have a socket at each of `places`, and no others. A network that is not up yet is no error."""
        if left_out := places[_MOST_SOCKETS:]:
            self._warn_once(
                "too many",
                f"mDNS leaves out {printable(left_out[0].interface.name)} and the interfaces after it: "
                f"it opens {_MOST_SOCKETS} sockets at most. To use one, give its address to --listen.",
            )
        places, failures = places[:_MOST_SOCKETS], {}
        for place in self._members.keys() - places:
            self._members.pop(place).scope.cancel()
        for place in places:
            if place not in self._members:
                try:
                    member = self._members[place] = _Member(place, self._zone)
                except OSError as error:
                    failures[place.interface] = cause_of(error)
                else:
                    nursery.start_soon(self._serve, member)
        self._failure = "" if self._members else next(iter(failures.values()), "no network interface is up")
        again = f"Trying again every {_RECHECK:g} s."
        if self._failure:
            self._warn_once(self._failure, f"cannot use mDNS: {self._failure}. {again}")
        for member in self._members.values():  # One family is enough for an interface.
            failures.pop(member.interface, None)
        for interface, cause in failures.items():
            self._warn_once(cause, f"cannot use mDNS on {printable(interface.name)}: {cause}. {again}")

    def _warn_once(self, cause: str, message: str) -> None:
        if cause not in self._warned:
            self._warned.add(cause)
            log.warning("%s", message)

    async def _serve(self, member: _Member) -> None:
        with member.socket, member.scope:
            while True:
                with trio.move_on_at(member.responder.deadline()):
                    await trio.lowlevel.wait_readable(member.socket)
                    self._receive(member)
                for packet in member.responder.poll(trio.current_time()):
                    if isinstance(error := member.send(packet, member.group), PermissionError):
                        self._on_refusal(member.interface, error)

    def _on_refusal(self, interface: Interface, error: OSError) -> None:
        self._warn_once(
            "refused",
            f"this machine refuses to send mDNS on {printable(interface.name)} ({cause_of(error)}). "
            f"Let UDP port {mdns.PORT} out through its firewall.",
        )

    def _receive(self, member: _Member) -> None:
        try:
            packet, source = member.socket.recvfrom(_LARGEST_PACKET)
        except OSError:
            return
        now, message = trio.current_time(), DNSIncoming(packet)
        if not message.valid:
            return
        if not message.is_query():
            if self._asking:
                self._answers.handle(now, message, member.interface.number)
        elif source[1] == mdns.PORT:
            member.responder.handle(now, message)
        elif member.is_on_link(source[0]):  # Or a forged question could aim the answer at anyone.
            for answer in member.responder.answer_legacy(message):
                member.send(answer, source)

    async def look_up(self, share_id: bytes, found: Found) -> None:
        await self._tried_opening.wait()
        began, question = trio.current_time(), mdns.question(share_id)
        errors = [member.send(question, member.group) for member in self._members.values()]
        error = errors[0] if errors and all(errors) else None
        self._refusal = f"this machine refuses to send the question: {cause_of(error)}" if error else ""
        if isinstance(error, PermissionError):
            self._on_refusal(next(iter(self._members)).interface, error)
        self._asking += 1
        try:
            for pause in _PAUSES:
                await trio.sleep(pause)
                found(self._answers.holders(share_id, began))
        finally:
            self._asking -= 1
