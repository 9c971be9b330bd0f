"""Finding peers: by DNS names, by mDNS and in the BitTorrent DHT. docs/specs/discovery.md has the formats.

`lan`, `mdns` and `dht` import their libraries, so they are themselves imported only when asked for.
"""
