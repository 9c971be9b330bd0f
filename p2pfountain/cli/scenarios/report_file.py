"""The file that `--report` names."""

import os
from pathlib import Path

import click

from p2pfountain.cli.output import note
from p2pfountain.errors import StorageError
from p2pfountain.files.advice import next_step
from p2pfountain.formats.text import cause_of, printable


def check_writable(path: Path) -> None:
    """Raise if the report could not be written to `path`. Call it before the run, which may be long."""
    if os.path.isdir(path):
        cause = "it is a folder"
    elif not os.path.isdir(path.parent):
        cause = "its folder does not exist"
    elif not os.access(path if os.path.exists(path) else path.parent, os.W_OK):
        cause = "that is not permitted"
    elif path.suffix.lower() in (".toml", ".csv"):
        raise click.UsageError(f"--report would overwrite {printable(str(path))}: name an .html file.")
    else:
        return
    raise StorageError(f"cannot write the report {printable(str(path))}: {cause}. Choose another path.")


def write_report(path: Path, page: str) -> None:
    name = printable(str(path))
    try:
        path.write_text(page, "utf-8")
    except OSError as error:
        step = next_step(error, "Choose another path")
        raise StorageError(f"cannot write the report {name}: {cause_of(error)}. {step}.") from None
    note(f"Wrote {name}.")
