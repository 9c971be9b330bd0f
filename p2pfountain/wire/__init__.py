"""One session between two peers: handshake, packets, acknowledgements, congestion control, pacing."""
