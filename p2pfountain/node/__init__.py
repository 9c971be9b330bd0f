"""Runs the swarm on trio: the UDP socket, worker threads and the clock."""

from p2pfountain.node.node import Node

__all__ = ["Node"]
