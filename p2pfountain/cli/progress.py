"""Progress for people: a bar on a terminal, a plain line now and then anywhere else."""

import time
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, Self

from p2pfountain.cli.output import note, on_terminal
from p2pfountain.units import format_count, format_duration, format_rate, format_size

if TYPE_CHECKING:
    from rich.live import Live

# Work that ends sooner than this shows no progress, and does not pay for importing rich.
_QUIET_SECONDS = 0.4
_REDRAW_SECONDS = 0.08
# The gap between lines doubles, so progress shows early and a long transfer leaves a short log.
_FIRST_LINE_SECONDS = 1.0
_LONGEST_LINE_GAP = 30.0
# Long enough to steady the time left, short enough to show that a source has gone.
_RATE_WINDOW_SECONDS = 3.0


class Meter:
    """Shows how far one job is, on standard error. The bar is wiped when the `with` block ends."""

    def __init__(
        self, verb: str, clock: Callable[[], float] = time.monotonic, *, show_rate: bool = True
    ) -> None:
        self._verb = verb
        self._show_rate = show_rate
        self._clock = clock
        self._terminal = on_terminal()
        self._began = clock()
        self._due = self._began + (_QUIET_SECONDS if self._terminal else _FIRST_LINE_SECONDS)
        self._samples: deque[tuple[float, int]] = deque()
        self._live: Live | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._live:
            self._live.stop()

    def update(self, done: int, total: int, sources: int | None = None) -> None:
        """Record that `done` of `total` bytes are complete, and redraw if due. `total` is 0 while unknown."""
        now = self._clock()
        if total:
            self._sample(now, done)
        if now < self._due:
            return
        waiting = "loading the manifest" if sources else "waiting for a source"
        text = self._describe(done, total, sources) if total else waiting
        if self._terminal:
            self._due = now + _REDRAW_SECONDS
            self._draw(done, total, text)
        else:
            self._due = now + min(now - self._began, _LONGEST_LINE_GAP)
            note(f"{self._verb}: {text}")

    def _sample(self, now: float, done: int) -> None:
        self._samples.append((now, done))
        while len(self._samples) > 2 and now - self._samples[1][0] >= _RATE_WINDOW_SECONDS:
            self._samples.popleft()

    def _describe(self, done: int, total: int, sources: int | None) -> str:
        (start, before), (now, _) = self._samples[0], self._samples[-1]
        parts = [f"{100 * done // total}% of {format_size(total)}"]
        if now > start:
            rate = max(done - before, 0) / (now - start)
            if self._show_rate:
                parts.append(format_rate(rate))
            if rate and done < total:
                parts.append(f"{format_duration((total - done) / rate)} left")
        if sources is not None:
            parts.append(format_count(sources, "source"))
        return ", ".join(parts)

    def _draw(self, done: int, total: int, text: str) -> None:
        from rich.console import Console
        from rich.live import Live
        from rich.progress_bar import ProgressBar
        from rich.table import Table

        if self._live is None:
            console = Console(stderr=True, markup=False, highlight=False, emoji=False)
            self._live = Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False)
            self._live.start()
        # The bar keeps its width as the text changes; 62 columns hold the verb and the usual text.
        width = min(max(self._live.console.width - 62, 8), 40)
        row = Table.grid(padding=(0, 1))
        for _ in range(3):
            row.add_column(no_wrap=True)
        row.add_row(self._verb, ProgressBar(total or None, done, width), text)
        self._live.update(row, refresh=True)
