"""Swarm scenarios: what they say, how they are judged, and their run in virtual time."""
