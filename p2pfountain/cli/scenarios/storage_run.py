"""`simulate` and `cluster` for a storage scenario. It is loaded only once there is one."""

import time
from collections.abc import Sequence

from p2pfountain.cli.output import emit, note, say
from p2pfountain.cli.running import run
from p2pfountain.cli.scenarios.report_file import write_report
from p2pfountain.cli.scenarios.scenario_run import Request
from p2pfountain.errors import FountainError, NoProgressError
from p2pfountain.formats.text import printable
from p2pfountain.sim.processes import storage_cluster
from p2pfountain.sim.report import render_storage, wording
from p2pfountain.sim.storage import simulate
from p2pfountain.sim.storage.outcome import Point, StorageOutcome, Trial, always_survived
from p2pfountain.sim.storage.scenario import StorageScenario
from p2pfountain.units import format_count, format_size

_LINE_GAP = 5.0  # seconds between progress lines
_MOST_ROWS = 20


def _describe(scenario: StorageScenario) -> str:
    return (
        f"{format_size(scenario.size)} on {scenario.nodes} nodes, with the {scenario.code} code "
        f"at redundancy {scenario.redundancy:g}, over links of {wording.link_rates([scenario.link])}, "
        f"in {format_count(scenario.trials, 'trial')}"
    )


def _describe_step(scenario: StorageScenario, trial: Trial) -> str:
    done, rounds = len(trial.fetches) - 1, scenario.rounds
    step = f"round {done}" if 0 < done <= rounds else f"{format_count(max(0, done - rounds), 'node')} lost"
    return f"trial {trial.number + 1}, {step}"


def run_virtual(request: Request, scenario: StorageScenario) -> None:
    simulate.check_fit(scenario)
    due = time.monotonic() + _LINE_GAP

    def watch(trial: Trial) -> None:
        nonlocal due
        if not request.as_json and time.monotonic() >= due:
            due = time.monotonic() + _LINE_GAP
            note(f"simulating: {_describe_step(scenario, trial)}")

    if not request.as_json:
        note(f"Simulating {_describe(scenario)}.")
    conclude(request, simulate.simulate_storage(scenario, watch))


def run_real(request: Request, scenario: StorageScenario) -> None:
    storage_cluster.check_fit(scenario)
    outcomes: list[StorageOutcome] = []

    def watch(trial: Trial) -> None:
        if not request.as_json:
            levels = f"{len(trial.fetches[-1].levels)} of {format_count(len(scenario.levels), 'level')}"
            note(f"{_describe_step(scenario, trial)}: fetched {levels}")

    async def run_trials() -> None:
        outcomes.append(await storage_cluster.run_storage(scenario, watch))

    if not request.as_json:
        note(f"Storing {_describe(scenario)}, as real processes on 127.0.0.1.")
    run(run_trials)
    conclude(request, outcomes[0])


def conclude(request: Request, outcome: StorageOutcome) -> None:
    """Print and write the result, then raise the failure if there was one."""
    (_emit_outcome if request.as_json else _say_outcome)(outcome)
    if request.report:
        write_report(request.report, render_storage(outcome))
    if outcome.wrong:
        raise FountainError(
            f"{outcome.wrong:,} of the fetches wrote data that differs from the source. "
            "Report this as a bug, with the scenario."
        )
    if outcome.failure:
        raise NoProgressError(outcome.failure)


def _curve(key: str, points: Sequence[Point]) -> list[dict[str, object]]:
    return [
        {
            key: number,
            "coded": round(point.coded_levels, 4),
            "replicated": round(point.replicated_levels, 4),
            "coded_by_level": [round(fraction, 4) for fraction in point.coded],
            "replicated_by_level": [round(fraction, 4) for fraction in point.replicated],
        }
        for number, point in enumerate(points)
    ]


def _emit_outcome(outcome: StorageOutcome) -> None:
    scenario = outcome.scenario
    emit(
        "report",
        fetchers=len(outcome.fetches),
        verified=outcome.verified,
        partial=outcome.partial,
        empty=outcome.empty,
        wrong=outcome.wrong,
        departures=outcome.departures,
        seconds=round(outcome.seconds, 3),
        seeder_upload_ratio=round(outcome.upload_ratio, 4),
        failure=outcome.failure,
        nodes=scenario.nodes,
        code=scenario.code,
        trials=len(outcome.trials),
        levels=[{"name": level.name, "bytes": level.size} for level in scenario.levels],
        stored_bytes=outcome.stored_bytes,
        replicated_bytes=outcome.replicated_bytes,
        rounds=_curve("round", outcome.by_round),
        curve=_curve("lost", outcome.by_loss),
    )


def _say_table(heading: str, code: str, points: Sequence[Point]) -> None:
    say(f"  {heading:>10}  {code:>6}  replication")
    stride = -(-len(points) // _MOST_ROWS)
    for number, point in enumerate(points):
        if number % stride == 0 or number == len(points) - 1:
            say(f"  {number:>10}  {point.coded_levels:>6.2f}  {point.replicated_levels:>11.2f}")


def _say_outcome(outcome: StorageOutcome) -> None:
    scenario, points = outcome.scenario, outcome.by_loss
    trials = f", as a mean of {len(outcome.trials):,} trials" if outcome.trials[1:] else ""
    say(f"Levels recovered, of {len(scenario.levels)}{trials}:")
    if scenario.rounds:
        _say_table("round", scenario.code, outcome.by_round)
    _say_table("nodes lost", scenario.code, points)
    say(f"Losses outlived{' in every trial' if trials else ''}:")
    for number, level in enumerate(scenario.levels):
        coded = always_survived([point.coded[number] for point in points])
        copied = always_survived([point.replicated[number] for point in points])
        ours, theirs = ("lost before any" if count is None else count for count in (coded, copied))
        say(f"  {printable(level.name)}, {format_size(level.size)}: {ours} (replication: {theirs})")
    say(
        f"Fetches, compared with the source: {outcome.verified:,} whole, {outcome.partial:,} partial, "
        f"{outcome.empty:,} empty, {outcome.wrong:,} wrong."
    )
    say(
        f"The code stored {format_size(outcome.stored_bytes)}. "
        f"Replication, in {format_size(outcome.replicated_bytes)}, is computed, not run."
    )
