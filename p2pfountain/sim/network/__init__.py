"""A virtual network, clock and disk."""
