"""File names as text that means the same bytes under every locale.

Python spells a file's name by the locale. A link, a control message and a record are read under other
locales, so they spell it as UTF-8, with a surrogate for each byte that is not. Under UTF-8 the two are equal.
"""

import os


def portable(name: str | bytes | os.PathLike[str]) -> str:
    """Return the portable text of a name that came from this system."""
    return os.fsencode(name).decode("utf-8", "surrogateescape")


def local(text: str) -> str:
    """Return this system's spelling of the bytes that portable text stands for."""
    data = text.encode("utf-8", "surrogateescape")
    try:
        return os.fsdecode(data)
    except UnicodeDecodeError:  # Windows, whose names are not bytes
        return data.decode("utf-8", "replace")
