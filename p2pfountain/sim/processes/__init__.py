"""Real processes on loopback, behind imperfect links."""
