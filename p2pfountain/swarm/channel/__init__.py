"""Channels: which version is the newest, and passing it on."""
