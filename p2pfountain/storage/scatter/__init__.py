"""One publisher's share, coded over many nodes: scatter, gather, health, repair and discard."""
