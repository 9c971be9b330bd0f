"""Which discovery methods a node has, and how often a fetch uses them."""

import sys
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from ipaddress import ip_address

import trio

from p2pfountain.errors import InputError
from p2pfountain.formats.address import Address, join_address
from p2pfountain.node.discovery.method import Method, is_elsewhere
from p2pfountain.node.discovery.names import Names
from p2pfountain.node.driver import Driver
from p2pfountain.node.restarting import restarting
from p2pfountain.runtime.faults import Part
from p2pfountain.runtime.watchdog import Watchdog
from p2pfountain.swarm.share import Share

# Seconds between look-ups. The gap doubles from the first to the second while a fetch is stalled.
_FIRST_GAP, _STALLED_GAP, _USUAL_GAP = 1.0, 8.0, 30.0


def make_methods(driver: Driver, lan: bool, dht: bool, bootstrap: Sequence[str]) -> list[Method]:
    if (lan or dht) and ip_address(driver.udp.address[0]).is_loopback:
        raise InputError(
            f"cannot use {'--lan' if lan else '--dht'} on {join_address(*driver.udp.address)}: no other "
            "machine can reach a loopback address. Change --listen, or leave it out."
        )
    methods: list[Method] = []
    if lan:
        from p2pfountain.node.discovery.lan import Lan

        methods.append(Lan(driver.udp, driver.host.shares))
    if dht:
        try:
            from p2pfountain.node.discovery.dht import Dht
        except ImportError as error:
            where = ", under Python 3.13 or older" if sys.version_info >= (3, 14) else ""  # It has no wheel.
            raise InputError(
                f"cannot use --dht: libtorrent does not load ({error}). "
                f"Install p2pfountain with its extra `dht`, or run `pip install libtorrent`{where}."
            ) from None
        methods.append(Dht(driver.udp, driver.host.shares, bootstrap))
    return methods


async def search(
    driver: Driver, share: Share, names: Names, methods: Sequence[Method], scope: trio.CancelScope
) -> None:
    """Give `share` sources until `scope` is cancelled."""

    def found(addresses: list[Address]) -> None:
        usable = [address for address in addresses if is_elsewhere(address) and driver.udp.reaches(address)]
        # Or every fetcher would call the same few first.
        driver.host.random.shuffle(usable)
        share.neighbours.add_leads(usable)
        driver.wake()

    async def follow_name(text: str) -> None:
        async def refresh(stalled: bool) -> None:
            await names.refresh(text, share, stalled)
            driver.wake()

        await _repeat(share, refresh)

    async def follow_method(method: Method) -> None:
        await method.look_up(share.id, found)
        await _repeat(share, lambda stalled: method.look_up(share.id, found))

    contained = partial(restarting, driver.host.runtime.faults, Part.DISCOVERY)
    with scope:
        async with trio.open_nursery() as nursery:
            for text in names.changeable:
                nursery.start_soon(contained, partial(follow_name, text))
            for method in methods:
                nursery.start_soon(contained, partial(follow_method, method))


async def _repeat(share: Share, look_up: Callable[[bool], Awaitable[None]]) -> None:
    gap, last = _FIRST_GAP, trio.current_time()
    watchdog = Watchdog(last)
    while fetch := share.fetch:
        watchdog.stalled_for(trio.current_time(), fetch.advance)
        await trio.sleep(_FIRST_GAP)
        stalled = watchdog.stalled_for(trio.current_time(), fetch.advance, fetch.busy) > 0
        if trio.current_time() >= last + (gap if stalled else _USUAL_GAP):
            await look_up(stalled)
            gap, last = min(2 * gap, _STALLED_GAP) if stalled else _FIRST_GAP, trio.current_time()
