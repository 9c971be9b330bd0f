"""What a node keeps for the cluster, and how it answers for it."""
