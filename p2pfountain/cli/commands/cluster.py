"""`p2pfountain cluster`: a swarm, or storage nodes, as real processes on this machine."""

import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from p2pfountain.cli.output import note
from p2pfountain.cli.scenarios import scenario_run

if TYPE_CHECKING:
    from p2pfountain.sim.swarm.scenario import Scenario

_SATURATED = 0.75  # of all processor time
_DEMONSTRATION_NOTE = "Links lose 2% of packets. One seeder will be killed, and one fetcher restarted."


def _demonstration() -> "Scenario":
    from p2pfountain.sim.network.pipe import LinkShape
    from p2pfountain.sim.swarm.scenario import Group, Rejoin, Role, Scenario, Trace

    server = LinkShape(up=8_000_000, down=8_000_000, rtt=0.04, loss=0.02)
    home = LinkShape(up=1_250_000, down=3_500_000, rtt=0.04, loss=0.02)
    office = LinkShape(up=1_250_000, down=5_000_000, rtt=0.04, loss=0.02)
    groups = (
        Group("seeder", Role.SEEDER, 2, server),
        Group("doomed seeder", Role.SEEDER, 1, server, lifetime=Trace((2.0,)), rejoin=Rejoin.NEVER),
        Group("fetcher", Role.FETCHER, 2, home),
        Group("flaky fetcher", Role.FETCHER, 1, office, lifetime=Trace((3.3,)), downtime=Trace((0.8,))),
    )
    return Scenario("demonstration", 16 << 20, groups)


@click.command()
@scenario_run.flags
def cluster(**arguments: Any) -> None:
    """Run a swarm of real processes, and check every copy.

    Peers run on 127.0.0.1 behind links with a rate, delay and loss, and leave by being killed. Nothing
    is left behind. SCENARIO is a TOML file or a name, as for `simulate`, and flags override it. With no
    arguments, it runs a short demonstration. A storage scenario has one trial, unless --trials is given.
    """
    from p2pfountain.cli.running import run
    from p2pfountain.sim.processes.swarm_cluster import check_fit, run_cluster
    from p2pfountain.sim.swarm.referee import Referee
    from p2pfountain.sim.swarm.scenario import Scenario

    request, demonstration = scenario_run.Request(**arguments), _demonstration()
    scenario = request.build(demonstration)
    if not isinstance(scenario, Scenario):
        from p2pfountain.cli.scenarios.storage_run import run_real

        # A real trial takes many seconds, where a simulated one takes a fraction of one.
        run_real(request, replace(scenario, trials=request.trials or 1))
        return
    check_fit(scenario)
    referee = Referee(scenario, virtual=False)

    async def run_swarm() -> None:
        if request.as_json:
            await run_cluster(referee)
            return
        from p2pfountain.cli.scenarios.cluster_view import ClusterView

        note(f"Sending {scenario_run.describe(scenario)}, as real processes on 127.0.0.1.")
        if scenario.groups == demonstration.groups:
            note(_DEMONSTRATION_NOTE)
        with ClusterView() as view:
            outcome = await run_cluster(referee, view.update)
            view.update(outcome.seconds, outcome, last=True)

    before = os.times()
    run(run_swarm)
    after = os.times()
    busy = sum(after[:4]) - sum(before[:4])
    if not request.as_json and busy > _SATURATED * (os.cpu_count() or 1) * (after.elapsed - before.elapsed):
        note("warning: the processors were busy throughout, so they, not the links, may have set the pace.")
    request.conclude(referee.outcome)
