"""Data that a cluster keeps after its publisher has gone. Like the swarm, it has no socket, clock or thread.

`server` is a node's side. `scatter` and `deposits` are the two kinds of client, and `rpc` is the protocol
between them. A shard is one position in a code's output: a node that holds it has that coded block of every
stripe, or of one slot.
"""
