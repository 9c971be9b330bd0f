"""Swarm scenarios, in virtual time or as processes."""
