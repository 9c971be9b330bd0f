"""Sessions between peers: handshake, packets, acknowledgements, congestion control and pacing.

A `Session` turns packets into events and calls nothing above it. The `Endpoint` passes the events on to the
session's `Listener` once the packet has been handled in full.
"""
