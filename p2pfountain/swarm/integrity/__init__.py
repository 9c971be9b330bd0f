"""Finding false blocks and who made them, and helping peers to do the same."""
