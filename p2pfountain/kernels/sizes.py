"""The size of a block, which the codes, the manifest and the packets must agree on."""

# With its header, name and tag, a block fits the 1,232 bytes of UDP payload that every IPv6 path carries.
# It is a multiple of 32, for the vector loops. `_packets.c` has the same number.
BLOCK_SIZE = 1184
