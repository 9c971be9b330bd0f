"""A storage node's side: its files, its quota, and the serving of requests."""
