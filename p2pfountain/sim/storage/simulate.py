"""Plays a storage scenario on the virtual network. The same scenario gives the same outcome."""

import contextlib
from random import Random

from p2pfountain.errors import InputError, NoProgressError
from p2pfountain.sim.storage.outcome import Fetch, StorageOutcome, Trial, Watch
from p2pfountain.sim.storage.scenario import StorageScenario
from p2pfountain.sim.storage.virtual import VirtualCluster
from p2pfountain.storage.scatter.repair import Repair
from p2pfountain.storage.scatter.scatter import ScatterOptions
from p2pfountain.units import format_size

_MOST_MEMORY = 4 << 30
_COPIES_BESIDE = 3  # the source, and a fetch's files before and after it finishes
_CHUNK = 1 << 20  # `randbytes` has a limit


def check_fit(scenario: StorageScenario) -> None:
    most = _MOST_MEMORY / (scenario.redundancy + _COPIES_BESIDE)
    if scenario.size > most:
        raise InputError(
            f"cannot simulate storing {format_size(scenario.size)}: the nodes' disks are in memory. "
            f"At this redundancy, give a size of at most {format_size(most)}."
        )


def simulate_storage(scenario: StorageScenario, watch: Watch = lambda trial: None) -> StorageOutcome:
    check_fit(scenario)
    outcome, random = StorageOutcome(scenario, virtual=True), Random(scenario.random_seed)
    source = {
        name: b"".join(random.randbytes(min(_CHUNK, size - start)) for start in range(0, size, _CHUNK))
        for name, size in zip(scenario.files, scenario.sizes, strict=True)
    }
    for number in range(scenario.trials):
        _play(outcome, number, VirtualCluster(scenario.link, random.getrandbits(64)), source, watch)
    return outcome


def _play(
    outcome: StorageOutcome, number: int, cluster: VirtualCluster, source: dict[str, bytes], watch: Watch
) -> None:
    scenario = outcome.scenario
    cluster.add(scenario.nodes)
    try:
        scattered = cluster.scatter(
            source, ScatterOptions(scenario.code, scenario.redundancy, scenario.files[:-1])
        )
    except InputError as error:
        raise scenario.refusal(error) from None
    except NoProgressError:
        raise NoProgressError("cannot scatter: too little gets through the links. Use better ones.") from None
    outcome.seconds += cluster.seconds
    outcome.trials.append(trial := Trial(scenario, number, scattered.stored_bytes, cluster.client.up.carried))
    for step in trial.play():
        for node in step.lost:
            _destroy(cluster, node)
        cluster.add(step.added)
        if step.repair:
            with contextlib.suppress(NoProgressError):  # the fetch shows what that cost
                cluster.run(cluster.key, lambda pool: Repair(cluster.holders(pool, scattered.id)).run())
            outcome.seconds += cluster.seconds
        trial.fetches.append(_fetch(cluster, scattered.id, source))
        outcome.seconds += cluster.seconds
        watch(trial)
    for node in range(len(cluster.nodes)):
        _destroy(cluster, node)


def _destroy(cluster: VirtualCluster, node: int) -> None:
    cluster.nodes[node].kill()
    cluster.nodes[node].disk.files.clear()  # or the memory would wait for the collector


def _fetch(cluster: VirtualCluster, share: bytes, source: dict[str, bytes]) -> Fetch:
    try:
        files, job = cluster.gather(share)
    except NoProgressError:
        return Fetch(frozenset())
    written = {level: name for level, name in enumerate(source) if name in files}
    equal = [level for level, name in written.items() if files[name] == source[name]]
    return Fetch.judge(job.recovered, written, equal)
