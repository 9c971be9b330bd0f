"""How a command ends: every failure becomes one message, one `error` event and an exit code."""

import contextlib
import os
import signal
from collections.abc import Callable, Sequence
from typing import NoReturn

import click

from p2pfountain.cli.output import emit, note
from p2pfountain.errors import FountainError, InputError, PartialError, StorageError

INTERRUPTED = 130


class Terminated(BaseException):
    """Raised on SIGTERM or SIGHUP. A command that is only serving treats it as a normal exit."""


def termination_signals() -> list[signal.Signals]:
    # Under nohup, a hangup stays ignored.
    hangup = getattr(signal, "SIGHUP", None)
    if hangup is None or signal.getsignal(hangup) == signal.SIG_IGN:
        return [signal.SIGTERM]
    return [signal.SIGTERM, hangup]


def raise_on_termination() -> None:
    """Make the termination signals raise `Terminated`, so that cleanup runs as it does on Ctrl-C."""

    def terminate(number: int, frame: object) -> NoReturn:
        raise Terminated

    for number in termination_signals():
        signal.signal(number, terminate)


def report(error: BaseException, *, as_json: bool) -> int:
    """Tell the user about `error`, and return the exit code."""
    if isinstance(error, click.exceptions.NoArgsIsHelpError):
        error.show()
        return error.exit_code
    if os.environ.get("P2PFOUNTAIN_DEBUG", "0") not in ("", "0"):
        import traceback

        note("".join(traceback.format_exception(error)).rstrip())
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    message, code = _explain(error)
    note(message if code == INTERRUPTED else f"error: {message}")
    if as_json:
        with contextlib.suppress(FountainError):
            levels = (
                {"recovered": error.recovered, "lost": error.lost} if isinstance(error, PartialError) else {}
            )
            emit("error", message=message, **levels)
    return code


def for_each(arguments: Sequence[str], work: Callable[[str], None], *, as_json: bool) -> None:
    """Do `work` for every argument, as `cp` would: a failure is reported, and the rest are still tried.

    The last failure ends the command. So does at once any that is not about its argument.
    """
    failure: FountainError | None = None
    for argument in arguments:
        try:
            work(argument)
        except FountainError as error:
            if failure:
                report(failure, as_json=as_json)
            failure = error
            if not isinstance(error, InputError | StorageError):
                break
    if failure:
        raise failure


def _explain(error: BaseException) -> tuple[str, int]:
    match error:
        case BaseExceptionGroup():
            return _explain(error.exceptions[0])
        case click.Abort(__cause__=BaseException() as cause):
            return _explain(cause)
        case KeyboardInterrupt() | click.Abort():
            return "interrupted", INTERRUPTED
        case Terminated():
            return "stopped by a signal before the work was done", INTERRUPTED
        case FountainError():
            return str(error), error.exit_code
        case click.UsageError(ctx=click.Context() as context):
            message = error.format_message()
            stop = "" if message.endswith((".", "?", "?)")) else "."
            return f"{message}{stop} See '{context.command_path} --help'.", error.exit_code
        case click.ClickException():
            return error.format_message(), error.exit_code
    detail = " ".join(str(error).split())
    cause_text = f"{type(error).__name__}: {detail}" if detail else type(error).__name__
    return f"unexpected {cause_text}. Run again with P2PFOUNTAIN_DEBUG=1 to see where.", 1
