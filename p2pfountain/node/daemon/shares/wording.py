"""What `status` and the log say of a share whose files are not as they were."""

import re
from itertools import chain, islice

from p2pfountain.files.source.inspection import Findings
from p2pfountain.formats.names import portable
from p2pfountain.formats.text import printable
from p2pfountain.node.daemon.config import Wish
from p2pfountain.units import format_count

_MOST_NAMED = 3
# What a fetch advises that is of no use to a mirror, which is the whole share and resumes by itself.
_OF_FETCH_ALONE = re.compile(
    r", or (?:fetch with --skip-symlinks|put the file in that folder with -d"
    r"|leave it out with --exclude.*)(?=\.$)"
    r"|,? and run the same command(?: to resume)?| The work so far is kept.*"
)


def for_daemon(message: str) -> str:
    return _OF_FETCH_ALONE.sub("", message)


def complaint(findings: Findings, wish: Wish, configured: bool, obstacle: str = "") -> str:
    """Name the entries that differ, and the next step. `obstacle` is why the last repair failed."""
    # What a missing folder held goes without saying.
    gone = [path for path in findings.missing if path.rpartition(b"/")[0] not in findings.missing or not path]
    problems = chain(findings.changed.items(), ((path, "is gone") for path in gone))
    named = [
        f"{printable(path or portable(wish.path.name))} {how}" for path, how in islice(problems, _MOST_NAMED)
    ]
    if (more := len(findings.changed) + len(gone) - len(named)) > 0:
        named.append(f"and the same for {format_count(more, 'more path')}")
    also = (
        f", so {format_count(findings.affected, 'other file')} cannot be served" if findings.affected else ""
    )
    return f"{', '.join(named) or 'it has strays'}{also}. {_next_step(findings, wish, configured, obstacle)}"


def how_to_renew(wish: Wish, configured: bool, path: str) -> str:
    """The step that has a changed path served as it is now. `path` is the words for it."""
    again = "reload the node" if configured else f"add {path} again"
    if wish.publish:
        return f"{again}{'' if configured else ' with --publish'} to make the next version"
    return f"{again} for a new link"


def _next_step(findings: Findings, wish: Wish, configured: bool, obstacle: str) -> str:
    if not wish.link:
        return f"Restore the files, or {how_to_renew(wish, configured, 'the path')}."
    if obstacle:
        return f"It cannot be repaired yet: {obstacle}"
    if wish.overwrite or not findings.changed:
        return "The node repairs it as soon as a source answers."
    how = "set overwrite = true" if configured else "add the mirror with --overwrite"
    return f"Remove what has changed to have it fetched again, or {how}."
