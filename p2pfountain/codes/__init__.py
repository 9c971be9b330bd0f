"""Erasure codes: a message in, check blocks out, and back. Nothing here touches a file or a socket."""

from p2pfountain.codes.decoder import Decoder, Solver
from p2pfountain.codes.encoder import Encoder
from p2pfountain.codes.online import OnlineCode

__all__ = ["Decoder", "Encoder", "OnlineCode", "Solver"]
