"""Which ways a node has of finding peers, and how often a fetch uses them."""

from collections.abc import Awaitable, Callable, Sequence
from ipaddress import ip_address

import trio

from p2pfountain.errors import InputError
from p2pfountain.formats.address import join_address
from p2pfountain.node.discovery.method import Way, is_elsewhere
from p2pfountain.node.discovery.names import Names
from p2pfountain.node.driver import Driver
from p2pfountain.swarm.share import Share
from p2pfountain.wire.session import Address

# Seconds between look-ups. The gap doubles from the first to the second while a fetch is stalled.
_FIRST_GAP, _STALLED_GAP, _USUAL_GAP = 1.0, 8.0, 30.0


def make_ways(driver: Driver, lan: bool, dht: bool, bootstrap: Sequence[str]) -> list[Way]:
    if (lan or dht) and ip_address(driver.udp.address[0]).is_loopback:
        raise InputError(
            f"cannot use {'--lan' if lan else '--dht'} on {join_address(*driver.udp.address)}: no other "
            "machine can reach a loopback address. Change --listen, or leave it out."
        )
    ways: list[Way] = []
    if lan:
        from p2pfountain.node.discovery.lan import Lan

        ways.append(Lan(driver.udp, driver.host.shares))
    if dht:
        try:
            from p2pfountain.node.discovery.dht import Dht
        except ImportError as error:
            raise InputError(
                f"cannot use --dht: libtorrent does not load ({error}). "
                "Install p2pfountain with its extra `dht`, or run `pip install libtorrent`."
            ) from None
        ways.append(Dht(driver.udp, driver.host.shares, bootstrap))
    return ways


async def search(
    driver: Driver, share: Share, names: Names, ways: Sequence[Way], scope: trio.CancelScope
) -> None:
    """Give `share` sources until `scope` is cancelled."""

    def found(addresses: list[Address]) -> None:
        usable = [address for address in addresses if is_elsewhere(address) and driver.udp.reaches(address)]
        # Or every fetcher would call the same few first.
        driver.host.random.shuffle(usable)
        share.neighbours.recall(usable)
        driver.wake()

    async def follow_name(text: str) -> None:
        async def refresh(stalled: bool) -> None:
            await names.refresh(text, share, stalled)
            driver.wake()

        await _repeat(share, refresh)

    async def follow_way(way: Way) -> None:
        await way.look_up(share.id, found)
        await _repeat(share, lambda stalled: way.look_up(share.id, found))

    with scope:
        async with trio.open_nursery() as nursery:
            for text in names.changeable:
                nursery.start_soon(follow_name, text)
            for way in ways:
                nursery.start_soon(follow_way, way)


async def _repeat(share: Share, look_up: Callable[[bool], Awaitable[None]]) -> None:
    gap, last = _FIRST_GAP, trio.current_time()
    while download := share.download:
        before = download.advance
        await trio.sleep(_FIRST_GAP)
        stalled = download.advance <= before and not download.busy
        if trio.current_time() >= last + (gap if stalled else _USUAL_GAP):
            await look_up(stalled)
            gap, last = min(2 * gap, _STALLED_GAP) if stalled else _FIRST_GAP, trio.current_time()
