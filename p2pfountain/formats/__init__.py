"""What is written down and parsed: manifests, heads, links, addresses and settings."""
