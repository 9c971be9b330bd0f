"""The packet engine in Python, for machines with no compiler. It sends the same packets as the extension."""

from p2pfountain.kernels.engine.fallback.engine import PlainEngine

__all__ = ["PlainEngine"]
