"""The failures that a user can act on. Each message names the thing, the cause and the next step."""

from collections.abc import Iterable


class FountainError(Exception):
    """Base of every expected failure; `exit_code` is what the command exits with."""

    exit_code = 1


class InputError(FountainError, ValueError):
    """Something given cannot be used: a link, an address, a path, a size, a manifest."""

    exit_code = 2


class NoProgressError(FountainError):
    """No source answered, or none had anything more to give. The work so far is kept."""

    exit_code = 3


class StorageError(FountainError):
    """Local storage failed: it is full or not permitted, or the target exists."""

    exit_code = 4


class PartialError(FountainError):
    """Only some of the priority levels could be recovered. Both lists count levels from 1."""

    exit_code = 5

    def __init__(self, message: str, *, recovered: Iterable[int] = (), lost: Iterable[int] = ()) -> None:
        super().__init__(message)
        self.recovered, self.lost = list(recovered), list(lost)
