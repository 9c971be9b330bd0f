"""The options of `scatter` and their limits. The command's help needs these, so nothing is imported here."""

CODES = ("online", "small", "hb", "slc", "plc")
PRIORITY_CODES = ("slc", "plc")
MAX_LEVELS = 16
LEAST_NODES, MOST_NODES = 3, 256  # with two, one would hold everything; with more, some would hold nothing
LEAST_REDUNDANCY, MOST_REDUNDANCY = 1.15, 10.0  # the hierarchical code needs an eighth to spare
