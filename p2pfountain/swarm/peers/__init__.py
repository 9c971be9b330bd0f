"""Which peers a share has sessions with, and how far each is trusted."""
