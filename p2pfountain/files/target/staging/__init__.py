"""Where a fetch keeps its work until the result is whole."""
