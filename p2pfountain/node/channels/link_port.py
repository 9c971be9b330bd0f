"""Keeping a channel's link alive when its publisher has come back on another port of the same machine."""

import os
from collections.abc import Callable

import trio

from p2pfountain.errors import InputError
from p2pfountain.formats.address import Address, split_address
from p2pfountain.formats.link import Link
from p2pfountain.node.channels.services import Services
from p2pfountain.node.driver import Driver, Network, new_host
from p2pfountain.node.sockets.addresses import own_addresses
from p2pfountain.runtime.faults import Part
from p2pfountain.swarm.channel.signpost import Signpost


class LinkPort:
    """A second socket, on the port that `link` names, with a `Signpost` to the node's own.

    `addresses` has those that it stands for. It is empty unless the node was free to take any port, and the
    link's is on this machine and free. `on_caller` gets the address of each member that calls there.
    """

    def __init__(self, services: Services, link: Link, on_caller: Callable[[Address], None]) -> None:
        self.addresses: tuple[str, ...] = ()
        self._services, self._life = services, trio.CancelScope()
        udp = services.driver.udp
        own = list(map(split_address, own_addresses(udp)))
        ports = [port for host, port in map(split_address, link.peers) if host in dict(own)]
        if not services.takes_any_port or not ports or udp.address[1] in ports:
            return
        try:
            second = Network().open(udp.address[0], ports[0])
        except InputError:
            return
        driver = Driver(new_host(second, os.urandom(32)), second)
        self.addresses = own_addresses(second)
        services.nursery.start_soon(self._run, driver, Signpost(driver.host, link.id, own, on_caller))

    async def _run(self, driver: Driver, signpost: Signpost) -> None:
        with driver.udp.socket, self._life:
            try:
                await driver.run()
            except Exception as error:  # The publisher goes on without it.
                self._services.driver.host.runtime.faults.contain(Part.DISCOVERY, error)
            finally:
                self.addresses = ()
                signpost.close()
                driver.flush()

    def close(self) -> None:
        self._life.cancel()
