"""The scheme for each code's name."""

from p2pfountain.errors import InputError
from p2pfountain.storage.scatter.choices import PRIORITY_CODES
from p2pfountain.storage.scatter.online_scheme import OnlineScheme
from p2pfountain.storage.scatter.record import invalid_record
from p2pfountain.storage.scatter.scheme import Scheme
from p2pfountain.storage.scatter.shape import Shape


def scheme_for(shape: Shape) -> Scheme:
    """The scheme for a shape. All but the online code need numpy, and so are imported late."""
    if shape.code == "online":
        return OnlineScheme(shape)
    try:
        if shape.code in PRIORITY_CODES:
            from p2pfountain.storage.scatter.priority_scheme import PriorityScheme

            return PriorityScheme(shape)
        from p2pfountain.storage.scatter.systematic_schemes import BundleScheme, ParityScheme

        return BundleScheme(shape) if shape.code == "hb" else ParityScheme(shape)
    except InputError as error:
        raise invalid_record(str(error)) from None
