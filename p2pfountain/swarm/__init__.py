"""Who asks whom for which blocks, and who lied. Nothing here has a socket, a clock or a thread."""
