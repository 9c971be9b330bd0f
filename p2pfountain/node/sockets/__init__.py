"""The UDP socket, and the addresses that it can use."""
