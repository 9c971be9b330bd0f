"""The daemon's part in a cluster's storage: its depot, and what it says of it."""

from typing import Any

import trio

from p2pfountain.files.cluster_key import read_key
from p2pfountain.files.disk import FolderDisk
from p2pfountain.formats.link import format_id
from p2pfountain.node.daemon.config import Config
from p2pfountain.node.daemon.logs import log
from p2pfountain.storage.server.quota import Ledger
from p2pfountain.storage.server.server import Depot
from p2pfountain.swarm.host import Host
from p2pfountain.units import format_size

FOLDER = "stored"


def open_depot(host: Host, config: Config) -> Depot | None:
    if config.cluster_key is None or config.quota is None:
        return None
    key = read_key(config.cluster_key)
    depot = Depot(host, Ledger(FolderDisk(config.state / FOLDER), config.quota), key)
    log.info(
        "storing for the cluster: %s of %s used", format_size(depot.ledger.used), format_size(config.quota)
    )
    return depot


async def describe(depot: Depot) -> dict[str, Any]:
    def read() -> dict[str, Any]:
        shelf = depot.shelf
        scattered = [
            {
                "id": format_id(share, scattered=True),
                "name": shelf.label(share).name.decode("utf-8", "surrogateescape"),
                "bytes": shelf.size(share),
            }
            for share in shelf.ids()
        ]
        return {
            "quota": depot.ledger.quota,
            "used": depot.ledger.used,
            "scattered": scattered,
            "slots": len(depot.slots.numbers()),
        }

    return await trio.to_thread.run_sync(read)
