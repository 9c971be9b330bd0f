"""What `simulate` and `cluster` share: their flags, the scenario that those make, and how a run ends."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from p2pfountain.cli import options
from p2pfountain.cli.output import emit, json_option, say
from p2pfountain.cli.scenarios.report_file import check_writable, write_report
from p2pfountain.errors import FountainError, NoProgressError
from p2pfountain.units import RateUnit, format_count, format_size

if TYPE_CHECKING:
    from p2pfountain.sim.network.pipe import LinkShape
    from p2pfountain.sim.storage.scenario import StorageScenario
    from p2pfountain.sim.swarm.outcome import Outcome
    from p2pfountain.sim.swarm.scenario import Group, Scenario

_Command = TypeVar("_Command", bound=Callable[..., object])
_PEERS = click.IntRange(1, 10_000)
_FOR_SWARMS = ("seeders", "fetchers", "file", "lifetime", "downtime", "seeders_leave_after")


def _complete_scenario(context: click.Context, parameter: click.Parameter, typed: str) -> list[Any]:
    """Complete a shipped scenario's name, or else a path: in bash, click cannot offer both at once."""
    # Not through `sim`, which would load trio at each press of Tab.
    shipped = sorted(path.stem for path in (Path(__file__).parents[2] / "sim" / "scenarios").glob("*.toml"))
    names = [name for name in shipped if name.startswith(typed)]
    return names or options.PATH.shell_complete(context, parameter, typed)


def flags(command: _Command) -> _Command:
    """Give a command the fields of `Request` as its arguments."""
    option: Any = click.option
    for decorate in reversed(
        [
            click.argument("scenario", required=False, shell_complete=_complete_scenario),
            option("--seeders", type=_PEERS, metavar="N", help="Seeders.  [default: 1]"),
            option("--fetchers", type=_PEERS, metavar="N", help="Fetchers.  [default: 4]"),
            option("--size", type=options.SIZE, metavar="SIZE", help="Send random bytes.  [default: 16M]"),
            option("--file", type=options.PATH, metavar="PATH", help="Send this; it is only read."),
            option(
                "--rate", type=options.RATE_AND_UNIT, metavar="RATE", help="Each link.  [default: 100Mbit]"
            ),
            option("--rtt", type=options.between(0, 10_000), metavar="MS", help="Round trip.  [default: 40]"),
            option("--loss", type=options.FRACTION, metavar="FRACTION", help="Lost each way: 0.05 or 5%."),
            option("--lifetime", type=options.SECONDS, metavar="SECONDS", help="A fetcher's mean session."),
            option(
                "--downtime",
                type=options.SECONDS,
                metavar="SECONDS",
                help="Its mean time away.  [default: 1]",
            ),
            option(
                "--seeders-leave-after",
                type=options.between(0, 1e6),
                metavar="COPIES",
                help="Seeders go for good after this much upload.",
            ),
            option("--trials", type=click.IntRange(1, 1000), metavar="N", help="Runs of a storage scenario."),
            option("--random-seed", type=click.IntRange(0), metavar="N", help="Picks every random event."),
            option("--report", type=options.PATH, metavar="FILE.html", help="Write a page with charts."),
            json_option,
        ]
    ):
        command = decorate(command)
    return command


@dataclass(frozen=True, kw_only=True)
class Request:
    """The flags of `simulate` or `cluster`. One that was not given is None."""

    scenario: str | None
    seeders: int | None
    fetchers: int | None
    size: int | None
    file: Path | None
    rate: tuple[int, RateUnit] | None
    rtt: float | None
    loss: float | None
    lifetime: float | None
    downtime: float | None
    seeders_leave_after: float | None
    trials: int | None
    random_seed: int | None
    report: Path | None
    as_json: bool

    def build(self, demonstration: "Scenario | None" = None) -> "Scenario | StorageScenario":
        """Return the scenario with the flags applied, or `demonstration` if no flag describes a swarm."""
        from p2pfountain.sim.scenario_parts import size_of
        from p2pfountain.sim.swarm.scenario import Group, Role, Scenario

        if self.size is not None and self.file:
            raise click.UsageError("Give either --size or --file, not both.")
        if self.report:
            check_writable(self.report)
        shaping = set(vars(self)) - {"random_seed", "report", "as_json"}
        if self.scenario is not None:
            from p2pfountain.sim.scenario_file import load_scenario

            base = load_scenario(self.scenario)
        elif demonstration and all(getattr(self, name) is None for name in shaping):
            base = demonstration
        else:
            base = Scenario(
                "swarm", 16 << 20, (Group("seeder", Role.SEEDER), Group("fetcher", Role.FETCHER, 4))
            )
        if not isinstance(base, Scenario):
            return self._apply_to_storage(base)
        if self.trials:
            raise click.UsageError("--trials needs a storage scenario, such as `storage`.")
        for role, count in ((Role.SEEDER, self.seeders), (Role.FETCHER, self.fetchers)):
            if count and (found := sum(group.role is role and not group.lie for group in base.groups)) != 1:
                raise click.UsageError(
                    f"--{role}s needs one group of honest {role}s, and the scenario has {found}."
                )
        if self.file or self.size is not None:
            base = replace(base, file=self.file, size=size_of(self.file) if self.file else self.size or 0)
        built = _with(
            base,
            groups=tuple(map(self._apply, base.groups)),
            seeders_leave_after=self.seeders_leave_after,
            random_seed=self.random_seed,
        )
        if self.downtime and not any(group.lifetime for group in built.groups):
            raise click.UsageError("--downtime needs --lifetime, or nobody leaves.")
        return built

    def _apply_to_link(self, link: "LinkShape") -> "LinkShape":
        rtt = None if self.rtt is None else self.rtt / 1000
        rate, unit = self.rate or (None, None)
        return _with(link, up=rate, down=rate, written_up=unit, written_down=unit, rtt=rtt, loss=self.loss)

    def _apply_to_storage(self, base: "StorageScenario") -> "StorageScenario":
        for name in _FOR_SWARMS:
            if getattr(self, name) is not None:
                raise click.UsageError(
                    f"--{name.replace('_', '-')} is for a swarm, and this is a storage scenario. "
                    "Leave it out: "
                    "only --size, --rate, --rtt, --loss, --trials and --random-seed change one."
                )
        if self.size is not None and not all((base := base.resized(self.size)).sizes):
            raise click.UsageError("--size is too small: it leaves a level with no byte. Give a larger one.")
        link = self._apply_to_link(base.link)
        return _with(base, link=link, trials=self.trials, random_seed=self.random_seed)

    def _apply(self, group: "Group") -> "Group":
        from p2pfountain.sim.swarm.scenario import Role, Weibull

        group = replace(group, link=self._apply_to_link(group.link))
        if not group.lie:
            group = _with(group, count=self.seeders if group.role is Role.SEEDER else self.fetchers)
        if group.role is Role.FETCHER:
            lifetime, downtime = (Weibull(mean) if mean else None for mean in (self.lifetime, self.downtime))
            group = _with(group, lifetime=lifetime, downtime=downtime)
        return group

    def conclude(self, outcome: "Outcome") -> None:
        """Print and write the result, then raise the failure if there was one."""
        from p2pfountain.formats.text import printable
        from p2pfountain.sim.swarm.outcome import Verdict

        (_emit_outcome if self.as_json else _say_outcome)(outcome)
        if self.report:
            from p2pfountain.sim.report import render

            write_report(self.report, render(outcome))
        if wrong := [f.member.name for f in outcome.fetchers if f.verdict is Verdict.DIFFERENT]:
            raise FountainError(
                f"the copy differs from the source at {printable(', '.join(wrong))}. Did the source change?"
            )
        if outcome.failure:
            raise NoProgressError(outcome.failure)


_Frozen = TypeVar("_Frozen")


def _with(frozen: _Frozen, **changes: object) -> _Frozen:
    """A copy of a data class, with those of `changes` that were given."""
    original: Any = frozen
    changed: _Frozen = replace(
        original, **{key: value for key, value in changes.items() if value is not None}
    )
    return changed


def describe(scenario: "Scenario") -> str:
    """Summarize a scenario, as in "16.0 MiB from 1 seeder to 4 fetchers over links of 100 Mbit/s"."""
    from p2pfountain.sim.report.wording import link_rates

    seeders, fetchers = (
        format_count(sum(group.count for group in scenario.groups if group.role == role), role)
        for role in ("seeder", "fetcher")
    )
    rates = link_rates(group.link for group in scenario.groups)
    return f"{format_size(scenario.size)} from {seeders} to {fetchers} over links of {rates}"


def _emit_outcome(outcome: "Outcome") -> None:
    from p2pfountain.sim.swarm.outcome import Verdict

    emit(
        "report",
        fetchers=len(outcome.fetchers),
        verified=outcome.count(Verdict.VERIFIED),
        decoded=outcome.count(Verdict.DECODED),
        payloads=outcome.payloads,
        departures=outcome.departures,
        seconds=round(outcome.seconds, 3),
        bound_seconds=round(outcome.bound, 3) if outcome.bound < math.inf else None,
        seeder_upload_ratio=round(outcome.seeder_upload_ratio, 4),
        wasted_share=round(outcome.wasted_share, 4),
        failure=outcome.failure,
    )


def _say_outcome(outcome: "Outcome") -> None:
    """Print the figures of the report, in its words, so that the two agree to the last digit."""
    from p2pfountain.sim.report.wording import copies, duration, percent
    from p2pfountain.sim.swarm.outcome import Verdict

    fetchers, times = outcome.fetchers, outcome.finish_times
    if outcome.payloads:
        say(f"Verified byte for byte: {outcome.count(Verdict.VERIFIED):,} of {len(fetchers):,} copies.")
    else:
        say(f"Decoded: {outcome.count(Verdict.DECODED):,} of {len(fetchers):,} copies.")
        say("Payloads were skipped to save memory, so none is verified.")
    if times:
        first, median, last = map(duration, (times[0], outcome.median_finish, times[-1]))
        say(f"  finished       first {first}, median {median}, last {last}")
    if 0 < outcome.bound < math.inf:
        say(f"  links allow    {duration(outcome.bound)} at best")
    say(f"  seeders sent   {copies(outcome.seeder_upload_ratio)} copies")
    say(f"  wasted blocks  {percent(outcome.wasted_share)}")
    say(f"  departures     {outcome.departures:,}")
