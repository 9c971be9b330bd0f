"""mDNS, through zeroconf, whose registry and cache are touched only on its own thread.

Each share is a DNS-SD subtype, so only its holders answer a question. Nothing is sent unasked, so a
thousand idle shares cost the network nothing.
"""

import asyncio
import logging
import secrets
import socket
from collections.abc import Callable, Collection
from functools import partial
from typing import TypeVar

import trio
from zeroconf import (  # type: ignore[attr-defined]  # its __all__ leaves out the DNS classes
    BadTypeInNameException,
    DNSOutgoing,
    DNSPointer,
    DNSQuestion,
    InterfaceChoice,
    IPVersion,
    ServiceInfo,
    Zeroconf,
)

from p2pfountain.formats.address import Address, split_address
from p2pfountain.node.discovery.method import Found, lan_token
from p2pfountain.node.sockets.addresses import own_addresses
from p2pfountain.node.sockets.udp import Udp, lacks_zone

log = logging.getLogger("p2pfountain")
T = TypeVar("T")
_SERVICE = "_p2pfountain._udp.local."
_QUERY, _POINTER, _INTERNET = 0, 12, 1  # RFC 1035: the header's flags, TYPE and CLASS
_TICK = 0.25
_RECHECK = 10.0  # this machine's addresses
# Answers wait for up to 120 ms, or a second more if they were just sent (RFC 6762, section 6).
_PAUSES = (0.2, 0.4, 0.8)


def _subtype(share_id: bytes) -> str:
    return f"_{lan_token(share_id)}._sub.{_SERVICE}"


class Lan:
    def __init__(self, udp: Udp, shares: Collection[bytes]) -> None:
        self._udp, self._shares = udp, shares
        self._label = secrets.token_hex(8)  # in place of the machine's name
        self._zeroconf: Zeroconf | None = None
        self._tried_opening = trio.Event()
        self._failure = ""

    @property
    def tried(self) -> str:
        return "on the local network" + (f" (mDNS failed: {self._failure})" if self._failure else "")

    async def run(self) -> None:
        while True:
            addresses = own_addresses(self._udp)
            try:
                zeroconf = self._zeroconf = await trio.to_thread.run_sync(self._open)
            # A network that is not up yet must not stop the node.
            except (OSError, RuntimeError) as error:
                if self._failure != str(error):
                    log.warning("cannot use mDNS: %s. Trying again every %g s.", error, _RECHECK)
                self._failure = str(error)
                self._tried_opening.set()
                await trio.sleep(_RECHECK)
                continue
            try:
                self._failure = ""
                self._tried_opening.set()
                await self._serve(zeroconf, addresses)
            finally:
                self._zeroconf = None
                with trio.CancelScope(shield=True):
                    # Or `close` would spend time on goodbyes that list every token.
                    await _on_thread(zeroconf, _unregister)
                    await trio.to_thread.run_sync(zeroconf.close)

    def _open(self) -> Zeroconf:
        if self._udp.wildcard:
            both = self._udp.family == socket.AF_INET6
            return Zeroconf(InterfaceChoice.All, ip_version=IPVersion.All if both else IPVersion.V4Only)
        host, _, zone = self._udp.address[0].partition("%")
        return Zeroconf([int(zone) if zone else host])

    async def _serve(self, zeroconf: Zeroconf, addresses: tuple[str, ...]) -> None:
        """Answer for the host's shares, until this machine's addresses change."""
        hosts = [split_address(address)[0] for address in addresses]
        services: dict[bytes, ServiceInfo] = {}

        def update(wanted: set[bytes], zeroconf: Zeroconf) -> None:
            for share_id in services.keys() - wanted:
                zeroconf.registry.async_remove(services.pop(share_id))
            for share_id in wanted - services.keys():
                services[share_id] = ServiceInfo(
                    _subtype(share_id),
                    f"{lan_token(share_id)}-{self._label}.{_SERVICE}",
                    self._udp.address[1],
                    server=f"{self._label}.local.",
                    parsed_addresses=hosts,
                )
                zeroconf.registry.async_add(services[share_id])

        while own_addresses(self._udp) == addresses:
            for _ in range(round(_RECHECK / _TICK)):
                if (wanted := set(self._shares)) != services.keys():
                    await _on_thread(zeroconf, partial(update, wanted))
                await trio.sleep(_TICK)

    async def look_up(self, share_id: bytes, found: Found) -> None:
        await self._tried_opening.wait()
        subtype = _subtype(share_id)
        if self._zeroconf:
            await _on_thread(self._zeroconf, partial(_ask, subtype))
        for pause in _PAUSES:
            await trio.sleep(pause)
            if self._zeroconf:
                found(await _on_thread(self._zeroconf, partial(self._heard, subtype)))

    def _heard(self, subtype: str, zeroconf: Zeroconf) -> list[Address]:
        addresses = []
        for record in zeroconf.cache.entries_with_name(subtype):
            if not isinstance(record, DNSPointer) or self._label in record.alias:
                continue
            try:
                service = ServiceInfo(subtype, record.alias)
            except BadTypeInNameException:
                continue
            service.load_from_cache(zeroconf)
            hosts = service.parsed_scoped_addresses()
            addresses += [(host, service.port or 0) for host in hosts if not lacks_zone(host)]
        return addresses


def _ask(subtype: str, zeroconf: Zeroconf) -> None:
    query = DNSOutgoing(_QUERY)
    query.add_question(DNSQuestion(subtype, _POINTER, _INTERNET))
    zeroconf.async_send(query)


def _unregister(zeroconf: Zeroconf) -> None:
    zeroconf.registry.async_remove(zeroconf.registry.async_get_service_infos())


async def _on_thread(zeroconf: Zeroconf, work: Callable[[Zeroconf], T]) -> T:
    async def started() -> T:
        await zeroconf.async_wait_for_start()
        return work(zeroconf)

    assert zeroconf.loop
    done, token = trio.Event(), trio.lowlevel.current_trio_token()
    future = asyncio.run_coroutine_threadsafe(started(), zeroconf.loop)
    future.add_done_callback(lambda _: token.run_sync_soon(done.set))
    # It takes an instant, and the callback must not outlive trio's run.
    with trio.CancelScope(shield=True):
        await done.wait()
    return future.result()
