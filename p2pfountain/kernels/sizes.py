"""The size of a block and the limits of the coding kernels, on which C and Python must agree."""

# With its header, name and tag, a block fits the 1,232 bytes of UDP payload that every IPv6 path carries.
# It is a multiple of 32, for the vector loops. `_sizes.h` gives it to the C kernels.
BLOCK_SIZE = 1184

# The limits of _coding.h.
MAX_BLOCKS = 1 << 24
MAX_AUXILIARY_DEGREE = 16
MAX_REDRAWS = 64
MAX_DEGREE = 4096
