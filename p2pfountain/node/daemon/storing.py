"""Starting the daemon's storage server, and describing it for `status`."""

from typing import Any

import trio

from p2pfountain.files.cluster_key import read_key
from p2pfountain.files.disk import FolderDisk
from p2pfountain.formats.link import format_id
from p2pfountain.node.daemon.config import Config
from p2pfountain.node.daemon.logs import log
from p2pfountain.storage.server.quota import Quota
from p2pfountain.storage.server.server import StorageServer
from p2pfountain.swarm.host import Host
from p2pfountain.units import format_size

FOLDER = "stored"


def open_server(host: Host, config: Config) -> StorageServer | None:
    """The storage server, if the configuration asks for one."""
    if config.cluster_key is None or config.quota is None:
        return None
    key = read_key(config.cluster_key)
    server = StorageServer(
        host.endpoint, host.runtime, Quota(FolderDisk(config.state / FOLDER), config.quota), key
    )
    log.info(
        "storing for the cluster: %s of %s used", format_size(server.quota.used), format_size(config.quota)
    )
    return server


async def describe(server: StorageServer) -> dict[str, Any]:
    """The `storage` object of the daemon's status."""

    def read() -> dict[str, Any]:
        store = server.store
        scattered = [
            {
                "id": format_id(share, scattered=True),
                "name": store.label(share).name.decode("utf-8", "surrogateescape"),
                "bytes": store.size(share),
            }
            for share in store.ids()
        ]
        return {
            "quota": server.quota.limit,
            "used": server.quota.used,
            "scattered": scattered,
            "slots": len(server.slots.numbers()),
        }

    return await trio.to_thread.run_sync(read)
