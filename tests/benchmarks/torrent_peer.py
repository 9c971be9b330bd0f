"""A libtorrent peer, started by rivals.py in a namespace: seed|fetch|stay TORRENT FILE LISTEN [PEER]..."""

import hashlib
import json
import sys
import time
from pathlib import Path

import libtorrent

SETTINGS = {
    "enable_dht": False,
    "enable_lsd": False,
    "enable_upnp": False,
    "enable_natpmp": False,
    "dht_bootstrap_nodes": "",
    "enable_incoming_utp": False,
    "enable_outgoing_utp": False,
    "allow_multiple_connections_per_ip": True,
    "tick_interval": 50,  # peers are called on a tick, and the default would add half a second
    "min_reconnect_time": 1,
    "max_failcount": 30,
    "unchoke_slots_limit": -1,
    # The default queues are too short to fill a fast or long path.
    "max_out_request_queue": 1500,
    "max_allowed_in_request_queue": 2000,
    "send_buffer_watermark": 3 << 20,
    "send_buffer_low_watermark": 1 << 20,
    "send_buffer_watermark_factor": 150,
    "max_queued_disk_bytes": 8 << 20,
    "alert_mask": libtorrent.alert_category.status,
}


def emit(event, **more):
    print(json.dumps({"event": event, **more}), flush=True)


def describe(path):
    """A version 1 torrent (BEP 3) of about a thousand pieces."""
    size = path.stat().st_size
    piece = 1 << max(18, (size - 1).bit_length() - 10)
    with path.open("rb") as source:
        hashes = b"".join(hashlib.sha1(data).digest() for data in iter(lambda: source.read(piece), b""))
    info = {b"name": path.name.encode(), b"length": size, b"piece length": piece, b"pieces": hashes}
    return libtorrent.bencode({b"info": info})


def main(role, torrent, path, listen, *peers):
    path = Path(path)
    if role == "seed":
        Path(torrent).write_bytes(describe(path))
    session = libtorrent.session(SETTINGS | {"listen_interfaces": listen})
    wanted = libtorrent.load_torrent_file(torrent)
    wanted.save_path = str(path.parent)
    wanted.flags &= ~(libtorrent.torrent_flags.paused | libtorrent.torrent_flags.auto_managed)
    handle = session.add_torrent(wanted)
    for host, port in (peer.split(":") for peer in peers):
        handle.connect_peer((host, int(port)))
    while not (status := handle.status(0)).is_seeding:
        if role != "seed":
            emit("progress", bytes=status.total_payload_download - status.total_redundant_bytes)
        session.wait_for_alert(100)
        session.pop_alerts()
    emit("ready" if role == "seed" else "complete", bytes=status.total_done)
    while role != "fetch":
        time.sleep(1)
        session.pop_alerts()


if __name__ == "__main__":
    main(*sys.argv[1:])
