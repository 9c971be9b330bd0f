"""Data that a cluster keeps after its publisher has gone. Like the swarm, it has no socket, clock or thread.

`store` is a node's side. `scattered` and `deposits` are the two kinds of client.
"""
