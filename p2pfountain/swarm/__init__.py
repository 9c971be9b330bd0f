"""Who asks whom for which blocks, and who lied. Time and randomness come in as arguments."""
