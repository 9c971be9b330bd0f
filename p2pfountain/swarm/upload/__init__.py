"""Serving blocks to peers."""
