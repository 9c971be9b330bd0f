"""Many producers who code into one set of nodes: section IV of the priority codes paper."""
