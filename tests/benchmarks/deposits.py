"""Repeats sections V-D and V-E of the priority codes paper: python tests/benchmarks/deposits.py [PART...]

Every figure is a seeded count, the same on any machine. docs/papers/deposits.md has the method.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import deposits_case as case
import numpy as np
import sensor_grid
from deposits_wire import Wired

from p2pfountain.storage.deposits.plan import SlotLayout

COUNTS = (150, 200, 240, 400, 500, 700, 900, 950, 1024)
FIELDS = 10
DENSE_ORDERS = 10  # a dense slot is slow to fold, and decodes like any other


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def table(title, *heads):
    print(f"\n{title}\n")
    row(*heads)
    print("|---" * len(heads) + "|")


def plans():
    with tempfile.TemporaryDirectory() as folder:
        ours = case.designed(Path(folder))
    return {
        "paper's fractions, dense": case.case_3(case.DENSE),
        "paper's fractions, sparse": case.case_3(case.SPARSE),
        "paper's fractions, half": case.case_3(case.HALF),
        "plan file, dense": replace(ours, densities=case.DENSE),
        "plan file, sparse": ours,
    }


def sent(_):
    table("Blocks sent in one slot", "code", "to shards", "times fewer", "to nodes", "times fewer")
    for name, plan in plans().items():
        slot = case.Slot(plan, 0)
        if plan.densities == case.DENSE:
            dense = slot
        row(
            name,
            f"{slot.sent_to_shards:,}",
            f"{dense.sent_to_shards / slot.sent_to_shards:.1f}",
            f"{slot.sent:,}",
            f"{dense.sent / slot.sent:.1f}",
        )


def curves(title, named, counts, trials, by_nodes=False):
    table(f"{title}, {trials} trials", "code", *(f"{n:,}" for n in counts), "median for 1, 2, 3 levels")
    for name, plan in named.items():
        runs = case.trials(plan, trials, by_nodes, DENSE_ORDERS if plan.densities == case.DENSE else 1)
        medians = np.median([run + [np.inf] * (3 - len(run)) for run in runs], axis=0)
        row(
            name,
            *(f"{case.mean_levels(runs, count):.2f}" for count in counts),
            ", ".join(f"{median:.0f}" if median < np.inf else "never" for median in medians),
        )


def blocks(options):
    curves("Mean levels against blocks (Fig. 9)", plans(), COUNTS, options.trials)


def nodes(options):
    named = {name: plan for name, plan in plans().items() if name.startswith("plan file")}
    curves("Mean levels against nodes visited", named, COUNTS, options.trials, by_nodes=True)


def imprecise(options):
    named = {", ".join(map(str, believed)): case.imprecise(believed) for believed in case.TABLE_IV}
    counts = (250, 300, 350, 550, 600, 650, 1200, 1300, 1400)
    curves("Mean levels against blocks, by believed sizes (Fig. 10)", named, counts, options.trials)


def wire(_):
    table("Over the virtual network", "code", "blocks sent", "nodes visited for 1, 2, 3 levels")
    slot = case.Slot(plans()["plan file, sparse"], 0)
    wired = Wired(slot)
    count = sum(map(wired.deposit, slot.plan.producers))
    assert count == slot.sent, f"the wire sent {count} blocks, and the direct count is {slot.sent}"
    assert wired.stored() == slot.nodes, "the nodes hold other blocks than direct folding gives"
    found = [wired.collect(levels) for levels in (1, 2, 3)]
    for levels, collected in enumerate(found, 1):
        wanted = {each.name: slot.data[each.name] for each in slot.plan.producers if each.level < levels}
        assert collected.recovered == wanted, f"a collect of {levels} levels lacks some deposit"
    row("plan file, sparse", f"{count:,}", ", ".join(str(collected.visited) for collected in found))


def hops(_):
    fields = [sensor_grid.perturbed(seed) for seed in range(FIELDS)]
    neighbours = np.mean([field.neighbours for field in fields])
    table(
        f"Hops for one source block (Table III), on {FIELDS} fields with {neighbours:.2f} neighbours",
        *("code", "producers", "mean", "level 1", "level 2", "level 3", "routes stuck", "hops in detours"),
    )
    named = {
        "sparse": case.case_3(),
        "dense": case.case_3(case.DENSE),
        "dense, case 2's fractions": replace(case.case_3(case.DENSE), distribution=case.CASE_2_FRACTIONS),
    }
    for name, plan in named.items():
        if name in case.TABLE_III:
            row(name, "the paper", *(f"{figure:,}" for figure in case.TABLE_III[name]), "", "")
        spreads = [SlotLayout(plan, seed, field.owner) for seed, field in enumerate(fields)]
        for where in ("row by row", "at random"):
            costs = [
                field.cost(layout, sensor_grid.homes(512, seed if where == "at random" else None))
                for seed, (field, layout) in enumerate(zip(fields, spreads, strict=True))
            ]
            means, stuck, detour = (np.mean(column, axis=0) for column in zip(*costs, strict=True))
            row(name, where, *(f"{mean:,.1f}" for mean in means), f"{stuck:.1%}", f"{detour:.1%}")


def load(_):
    results = {}
    for shards in (1024, 16384):
        plan = replace(case.case_3(), shards=shards)
        for space in ("ring", "grid"):
            results[space, shards] = [
                case.most_loaded(plan, n, (plan.ring if space == "ring" else sensor_grid.perturbed(n)).owner)
                for n in range(FIELDS)
            ]
    rules = list(results["ring", 1024][0])
    table(f"Shards on the fullest of 1,024 nodes, mean of {FIELDS} slots", "space", "shards", *rules)
    for (space, shards), runs in results.items():
        row(space, f"{shards:,}", *(f"{np.mean([run[rule] for run in runs]):.1f}" for rule in rules))


def main():
    parts = {part.__name__: part for part in (sent, blocks, nodes, wire, hops, imprecise, load)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(parts)}; by default all")
    parser.add_argument("--trials", type=int, default=50, help="for each curve")
    options = parser.parse_args()
    if unknown := [name for name in options.parts if name not in parts]:
        parser.error(f"there is no part {unknown[0]}. Choose from {', '.join(parts)}.")
    if options.trials < 1:
        parser.error(f"--trials cannot be {options.trials}. Give 1 or more.")
    for name in options.parts or parts:
        parts[name](options)


if __name__ == "__main__":
    main()
