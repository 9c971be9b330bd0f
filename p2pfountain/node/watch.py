"""Following a fetch: its progress, when to give up, and what to say then."""

from collections.abc import Callable, Sequence
from pathlib import Path

import trio

from p2pfountain.errors import NoProgressError
from p2pfountain.files.target.target import Target
from p2pfountain.formats.address import join_address
from p2pfountain.node.discovery.method import Way
from p2pfountain.node.discovery.names import Names
from p2pfountain.node.results import Contribution, Fetched, Progress
from p2pfountain.swarm.download import Download
from p2pfountain.swarm.share import Share

_INTERVAL = 0.1
_SENDING = 1.0  # a source counts as sending for this long after its last block
_TAKEN_WAIT = 3.0  # for a source, when the target exists: most likely the path is a mistake
_TAKEN_SEARCH = 15.0  # the same, when the source has to be found first


async def watch(
    share: Share,
    download: Download,
    target: Target,
    ended: trio.Event,
    names: Names,
    ways: Sequence[Way],
    timeout: float,
    progress: Callable[[Progress], None] | None,
) -> None:
    """Return when the fetch is complete, or raise why it is not."""
    best, moved_at = 0, trio.current_time()
    taken_wait = min(timeout, _TAKEN_SEARCH if ways else _TAKEN_WAIT)
    while not ended.is_set():
        now = trio.current_time()
        if progress:
            sending = sum(now < peer.supply.sent_at + _SENDING for peer in share.peers.values())
            if not download.wanted_bytes:  # no block comes while the manifest is being decoded
                sending = sum(peer.session.answering for peer in share.peers.values()) if share.head else 0
            progress(Progress(download.useful_bytes, download.wanted_bytes, sending, *target.checking))
        # Only a new high counts, or a source of false blocks could keep us here for ever.
        if download.advance > best or download.busy:
            best, moved_at = max(best, download.advance), now
        elif target.is_taken and not share.neighbours.answered and now - moved_at >= taken_wait:
            raise target.exists_error()
        elif now - moved_at >= timeout:
            raise NoProgressError(_explain(share, names, ways, timeout))
        with trio.move_on_after(_INTERVAL):
            await ended.wait()
    if download.error:
        raise download.error


def _explain(share: Share, names: Names, ways: Sequence[Way], timeout: float) -> str:
    if not share.neighbours.answered:
        tried, sources = [], [join_address(*address) for address in names.addresses]
        if sources:
            tried.append(f"no answer from {', '.join(sources[:3])}{', ...' if sources[3:] else ''}")
        if ways:
            tried.append(f"no peer reached {' or '.join(way.tried for way in ways)}")
        return (
            f"{', and '.join(tried)} in {timeout:g} s. Check that the seeder is running"
            f"{' with the same --lan or --dht' if ways else ''}, that it serves this link, and that its UDP "
            "port is open."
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
