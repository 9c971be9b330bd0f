"""The progress of `cluster`: a live table on a terminal, plain lines anywhere else."""

import math
from collections import Counter, deque
from typing import TYPE_CHECKING, Self

from rich.console import Console
from rich.live import Live
from rich.table import Table
from rich.text import Text

from p2pfountain.cli.output import note, on_terminal
from p2pfountain.formats.text import printable
from p2pfountain.sim.network.pipe import LinkShape
from p2pfountain.sim.report.wording import duration
from p2pfountain.sim.swarm.outcome import Outcome, Record, Verdict
from p2pfountain.sim.swarm.scenario import Role
from p2pfountain.units import format_duration

if TYPE_CHECKING:
    from rich.console import JustifyMethod

_WINDOW = 1.0  # rates and sources are those of the last second
_REDRAW = 0.19  # drawing competes with the peers for the processor
_LONGEST_LINE_GAP = 30.0
_MAX_PEERS_WITH_EVENTS = 12  # in a larger swarm, joins and departures would hide everything else
_SPARE_LINES = 4  # the heading, the line for hidden peers, the summary and the cursor
_TEXT_COLUMNS = 37  # all but the name, the bar and the rate
_FASTEST = 1e9  # bytes a second; no peer on one machine fetches faster
_NARROW, _LAST_TWO_COLUMNS = 72, 19  # a narrow window does without those two


def _state(record: Record) -> tuple[str, str]:
    """Return a peer's state as one word, and the style to draw it in."""
    if record.verdict is not Verdict.UNFINISHED:
        return record.verdict.value, "green" if record.verdict is Verdict.VERIFIED else "bold red"
    if record.finished_at is not None:
        return "done", "green"
    if record.present:
        if record.member.group.lie:
            return "lying", "magenta"
        return ("seeding", "") if record.member.group.role is Role.SEEDER else ("fetching", "cyan")
    if not record.joins:
        return "waiting", "dim"
    return ("killed", "yellow") if record.returns_at < math.inf else ("gone", "red")


class ClusterView:
    """Shows the peers of a running cluster on standard error, until the `with` block ends."""

    def __init__(self) -> None:
        self._console = Console(stderr=True, markup=False, highlight=False, emoji=False)
        self._live = Live(console=self._console, auto_refresh=False, redirect_stdout=False)
        self._terminal = on_terminal()
        self._due = 0.0 if self._terminal else 1.0
        self._history: deque[tuple[float, dict[Record, Counter[str]], dict[Record, int]]] = deque()
        self._printed: dict[Record, tuple[int, int, bool]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._live.stop()

    def update(self, now: float, outcome: Outcome, *, last: bool = False) -> None:
        if not self._terminal and len(outcome.peers) <= _MAX_PEERS_WITH_EVENTS:
            self._print_events(outcome)
        if now < self._due and not last:
            return
        if self._terminal:
            self._due = now + _REDRAW
            self._live.start()
            self._live.update(self._draw(now, outcome, last), refresh=True)
        elif not last:
            self._due = now + min(now, _LONGEST_LINE_GAP)
            note(_summary(now, outcome))

    def _print_events(self, outcome: Outcome) -> None:
        events = []
        for peer in outcome.peers:
            joins, departures, finished = self._printed.get(peer, (1, 0, False))
            name, done = printable(peer.member.name), peer.finished_at
            events += [(at, f"{name} is back") for at in peer.joins[joins:]]
            gone = "left" if done is not None and peer.member.group.leaves_when_done else "was killed"
            events += [(at, f"{name} {gone}") for at in peer.departures[departures:]]
            if done is not None and not finished:
                events.append((done, f"{name} finished"))
            self._printed[peer] = (max(1, len(peer.joins)), len(peer.departures), done is not None)
        for at, text in sorted(events):
            note(f"{duration(at)}: {text}")

    def _draw(self, now: float, outcome: Outcome, last: bool) -> Table:
        peers, history = outcome.peers, self._history
        history.append((now, {p: p.sources.copy() for p in peers}, {p: p.useful_bytes for p in peers}))
        while len(history) > 2 and now - history[1][0] >= _WINDOW:
            history.popleft()
        width, height = self._console.size
        room = max(1, height - _SPARE_LINES)
        # When they do not all fit, those at work come first.
        chosen = set(sorted(peers, key=lambda p: _state(p)[0] not in ("fetching", "different"))[:room])
        shown = [peer for peer in peers if peer in chosen]
        names = [Text(printable(peer.member.name)) for peer in shown]
        name_width = min(max(4, *(name.cell_len for name in names)), max(4, width // 4))
        rate_width = max(_rate_width(group.link) for group in outcome.scenario.groups)
        text_width = _TEXT_COLUMNS + rate_width - (_LAST_TWO_COLUMNS if width < _NARROW else 0)
        bar_width = min(max(width - name_width - text_width, 0), 40)
        columns: list[tuple[str, int, JustifyMethod]] = [
            ("peer", name_width, "left"),
            ("state", 9, "left"),
            ("progress", bar_width + 5, "left"),
            ("rate", rate_width, "right"),
            ("sources", 7, "right"),
            ("departures", 10, "right"),
        ]
        if width < _NARROW:
            del columns[4:]
        table = Table(box=None, padding=(0, 1, 0, 0), caption_justify="left", caption_style="none")
        for title, size, side in columns:
            table.add_column(title, width=size, justify=side, no_wrap=True)
        for name, peer in zip(names, shown, strict=True):
            cells = [name, Text(*_state(peer)), _bar(peer, outcome.scenario.size, bar_width)]
            cells += map(Text, ("", "") if last else self._rate_and_sources(now, peer))
            table.add_row(*[*cells, Text(str(len(peer.departures) or ""))][: len(columns)])
        hidden = f"and {len(peers) - len(shown)} more\n" if len(shown) < len(peers) else ""
        table.caption = Text(hidden + _summary(now, outcome, last), no_wrap=True)
        return table

    def _rate_and_sources(self, now: float, peer: Record) -> tuple[str, str]:
        """A fetcher's rate and its number of sources."""
        then, sources, useful = self._history[0]
        if now <= then or _state(peer)[0] != "fetching":
            return "", ""
        rate = max(0, peer.useful_bytes - useful[peer]) / (now - then)
        return peer.member.group.link.down_unit.format(rate), str(len(peer.sources - sources[peer]))


def _rate_width(link: LinkShape) -> int:
    """Room for any rate at which a peer can fetch over `link`, with some to spare for a burst."""
    unit = link.down_unit
    return max(len(unit.format(min(2 * link.down, _FASTEST))), len(f"0.01 {unit.name}"))


def _fraction_fetched(peer: Record, size: int) -> float:
    return 1.0 if peer.finished_at is not None else peer.useful_bytes / max(size, 1)


def _bar(peer: Record, size: int, width: int) -> Text:
    if peer.member.group.role is Role.SEEDER:
        return Text()
    fraction = _fraction_fetched(peer, size)
    full = int(fraction * width)
    return Text.assemble(
        ("━" * full, _state(peer)[1]), ("·" * (width - full), "dim"), f" {int(fraction * 100):>3}%"
    )


def _summary(now: float, outcome: Outcome, last: bool = False) -> str:
    fetchers = outcome.fetchers
    fraction = sum(_fraction_fetched(fetcher, outcome.scenario.size) for fetcher in fetchers) / max(
        len(fetchers), 1
    )
    done = sum(fetcher.finished_at is not None for fetcher in fetchers)
    time = duration(now) if last else format_duration(now)
    return f"{time}: {int(fraction * 100)}% fetched, {done} of {len(fetchers)} done"
