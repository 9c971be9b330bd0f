"""Following a fetch: its progress, when to give up, and what to say then."""

from collections.abc import Callable
from pathlib import Path

import trio

from p2pfountain.content.address import join_address
from p2pfountain.content.target import Target
from p2pfountain.errors import NoProgressError
from p2pfountain.node.results import Contribution, Fetched, Progress
from p2pfountain.swarm.download import Download
from p2pfountain.swarm.share import Share
from p2pfountain.wire.session import Address

_INTERVAL = 0.1
_SENDING = 1.0  # a source counts as sending for this long after its last block
_TAKEN_WAIT = 3.0  # for a source, when the target exists: most likely the path is a mistake


async def watch(
    share: Share,
    download: Download,
    target: Target,
    ended: trio.Event,
    sources: list[Address],
    timeout: float,
    progress: Callable[[Progress], None] | None,
) -> None:
    """Return when the fetch is complete, or raise why it is not."""
    best, moved_at = 0, trio.current_time()
    while not ended.is_set():
        now = trio.current_time()
        if progress:
            sending = sum(now < peer.supply.sent_at + _SENDING for peer in share.peers.values())
            progress(Progress(download.useful_bytes, download.wanted_bytes, sending, *target.checking))
        # Only a new high counts, or a source of false blocks could keep us here for ever.
        if download.advance > best or download.busy:
            best, moved_at = max(best, download.advance), now
        elif (
            target.is_taken and not share.neighbours.answered and now - moved_at >= min(timeout, _TAKEN_WAIT)
        ):
            raise target.exists_error()
        elif now - moved_at >= timeout:
            raise NoProgressError(_explain(share, sources, timeout))
        with trio.move_on_after(_INTERVAL):
            await ended.wait()
    if download.error:
        raise download.error


def _explain(share: Share, sources: list[Address], timeout: float) -> str:
    if not share.neighbours.answered:
        named = ", ".join(join_address(*address) for address in sources[:3]) + (
            ", ..." if sources[3:] else ""
        )
        return (
            f"no answer from {named} in {timeout:g} s. Check that the seeder is running, that it serves this "
            "link, and that its UDP port is open."
        )
    if share.neighbours.liars and not share.peers:
        return str(share.neighbours.complaint())
    cause = "no peer has the rest" if share.peers else "the sources have gone"
    return f"no progress for {timeout:g} s: {cause}. The work so far is kept; run the same command to resume."


def summarize(download: Download, path: Path, seconds: float) -> Fetched:
    sources = [
        Contribution(join_address(*address), blocks) for address, blocks in download.sources.most_common()
    ]
    return Fetched(
        path, download.wanted_bytes, seconds, download.blocks_needed, download.blocks_received, sources
    )
