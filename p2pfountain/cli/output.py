"""What a command prints: results on standard output, everything else on standard error."""

import contextlib
import os
import sys
from collections.abc import Callable
from typing import TextIO, TypeVar

import click

from p2pfountain.errors import FountainError, StorageError

_Command = TypeVar("_Command", bound=Callable[..., object])


def json_option(command: _Command) -> _Command:
    """Give a command `--json`, as the argument `as_json`."""
    return click.option("--json", "as_json", is_flag=True, help="Print one JSON event a line.")(command)


def emit(event: str, **keys: object) -> None:
    """Print one JSON event."""
    import json

    say(json.dumps({"event": event, **keys}))


def say(line: str) -> None:
    """Print a line of results to standard output, and flush it."""
    try:
        print(line, flush=True)
    except OSError as error:
        _discard(sys.stdout)
        # Not an OSError: this may run in a callback, whose caller would take that for a disk failure.
        if isinstance(error, BrokenPipeError):
            raise FountainError("stopped, because the reader of standard output has closed it") from error
        from p2pfountain.formats.text import cause_of

        raise StorageError(
            f"cannot write to standard output: {cause_of(error)}. Redirect it somewhere else."
        ) from error


def note(line: str) -> None:
    """Print a line to standard error, ignoring any failure to write it."""
    if sys.stderr is None:
        return
    try:
        print(line, file=sys.stderr, flush=True)
    except OSError:
        _discard(sys.stderr)


def on_terminal() -> bool:
    """Whether standard error can be redrawn in place."""
    return sys.stderr is not None and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"


def _discard(stream: TextIO) -> None:
    # The interpreter flushes once more as it exits, and would print an error for a broken stream.
    with contextlib.suppress(OSError):
        null = os.open(os.devnull, os.O_WRONLY)
        os.dup2(null, stream.fileno())
        os.close(null)
