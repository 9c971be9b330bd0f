"""`p2pfountain simulate`: a swarm, or stored data, on a virtual network and clock."""

from functools import partial
from typing import TYPE_CHECKING, Any

import click

from p2pfountain.cli.output import note
from p2pfountain.cli.progress import Meter
from p2pfountain.cli.scenarios import scenario_run

if TYPE_CHECKING:
    from p2pfountain.sim.swarm.outcome import Outcome


@click.command()
@scenario_run.flags
def simulate(**arguments: Any) -> None:
    """Run a swarm under churn in virtual time.

    The peers run the same code as real ones, and the same --random-seed gives the same result.
    SCENARIO is a TOML file, or one of flash-crowd, churn, orphan, lossy, liars and partition. The scenarios
    storage, priorities and repair scatter data instead, and lose its nodes. Flags override it.
    """
    import logging

    from p2pfountain.sim.swarm.scenario import Scenario
    from p2pfountain.sim.swarm.simulate import simulate

    request = scenario_run.Request(**arguments)
    scenario = request.build()
    # The warnings of simulated peers are expected, and there may be thousands.
    log = logging.getLogger("p2pfountain")
    click.get_current_context().call_on_close(partial(log.setLevel, log.level))
    log.setLevel(logging.ERROR)
    if not isinstance(scenario, Scenario):
        from p2pfountain.cli.scenarios.storage_run import run_virtual

        run_virtual(request, scenario)
        return
    if request.as_json:
        request.conclude(simulate(scenario))
        return
    note(f"Simulating {scenario_run.describe(scenario)}.")
    # Bytes for each second of the wall clock would pass for a rate of the swarm.
    with Meter("simulating", show_rate=False) as meter:

        def watch(now: float, outcome: "Outcome") -> None:
            fetchers = outcome.fetchers
            meter.update(sum(fetcher.useful_bytes for fetcher in fetchers), scenario.size * len(fetchers))

        outcome = simulate(scenario, watch)
    request.conclude(outcome)
