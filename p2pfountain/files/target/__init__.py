"""Writing a fetched share: staging, saved work, and the older copy."""
