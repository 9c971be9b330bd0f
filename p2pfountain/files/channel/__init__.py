"""What a channel keeps on disk: its key, what its members remember, and a follower's copy."""
