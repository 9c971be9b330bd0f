"""The shares of a daemon, and what keeps each of them served."""
