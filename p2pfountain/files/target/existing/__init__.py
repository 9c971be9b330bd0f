"""What is already at a target: comparing it with the share, reusing it, and making way."""
