"""Swarms on one machine, to watch and to measure."""
