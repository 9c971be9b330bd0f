"""The priority codes paper's results on spreading blocks. docs/papers/deposits.md has the longer runs."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from benchmarks import deposits_case as case
from benchmarks import sensor_grid
from benchmarks.deposits_wire import Wired

from p2pfountain.storage.deposits.plan import Producer, SlotLayout


@cache
def slot(densities):
    return case.Slot(case.case_3(densities), 0)


@cache
def field():
    return sensor_grid.perturbed(0)


def test_sparse_sends_15_times_fewer_blocks():
    dense = SlotLayout(case.case_3(case.DENSE), 0)
    assert sum(len(dense.nodes_of(each)) for each in dense.plan.producers) >= 15 * slot(case.SPARSE).sent


def test_sparse_decodes_nearly_as_well_and_half_of_it_does_not():
    # The same dense code on the same nodes, which one producer for each level folds far sooner than 512.
    few = tuple(Producer(f"p{at}", at, blocks * case.BLOCK_SIZE) for at, blocks in enumerate((50, 100, 362)))
    slots = case.Slot(replace(case.case_3(case.DENSE), producers=few), 0), slot(case.SPARSE)
    dense, sparse = (each.needed(each.nodes, 0) for each in slots)
    half = slot(case.HALF).needed(slot(case.HALF).nodes, 0, wanted=2)
    assert len(dense) == 3
    assert sparse == pytest.approx(dense, rel=0.05)
    assert half[1] > 1.1 * dense[1]


def test_sparse_meets_the_wishes():
    blocks = slot(case.SPARSE).blocks()
    runs = [slot(case.SPARSE).needed(blocks, seed, wanted=2) for seed in range(4)]
    assert (case.mean_levels(runs, 240), case.mean_levels(runs, 500)) == (1, 2)


def test_each_block_has_its_fraction_of_shards_in_its_own_level():
    layout = slot(case.SPARSE).layout
    for producer in layout.plan.producers:
        shards, own = layout.factors(producer), layout.plan.groups[producer.level]
        expected = len(shards) * len(own) / len(layout.plan.eligible(producer.level))
        assert abs(sum(shard in own for shard in shards) - expected) < 1


@pytest.mark.parametrize("densities", [case.DENSE, (0.6, 0.6, 0.8)])
def test_the_wire_sends_and_stores_what_the_direct_count_says(densities):
    plan = replace(case.case_3(), nodes=case.NODES[:16], producers=case.producers((2, 4, 8), 2), shards=28)
    direct = case.Slot(replace(plan, densities=densities), 0)
    wired = Wired(direct)
    assert sum(map(wired.deposit, plan.producers)) == direct.sent < direct.sent_to_shards
    assert wired.stored() == direct.nodes
    assert wired.collect(3).recovered == direct.data


@pytest.mark.parametrize(
    ("row", "plan"),
    [
        ("sparse", case.case_3()),
        ("dense", replace(case.case_3(case.DENSE), distribution=case.CASE_2_FRACTIONS)),
    ],
)
def test_hop_costs_are_within_5_percent_of_table_iii(row, plan):
    assert field().neighbours == pytest.approx(9.535, rel=0.02)
    cost = field().cost(SlotLayout(plan, 0, field().owner), sensor_grid.homes(512))
    assert cost.hops == pytest.approx(case.TABLE_III[row], rel=0.05)
    assert 0 < cost.stuck < 0.02


def test_a_packet_leaves_a_dead_end_by_the_fewest_hops():
    # A horseshoe, whose ends are out of each other's range.
    horseshoe = sensor_grid.Field([0, 0.9j, 1.8j, 0.9 + 1.8j, 1.8 + 1.8j, 1.8 + 0.9j, 1.8])
    routes = horseshoe.routes(1.8 + 0.1j)
    assert routes.hops.tolist() == [6, 7, 4, 3, 2, 1, 0]
    assert routes.detour.tolist() == [4, 4, 0, 0, 0, 0, 0]
    with pytest.raises(ValueError, match="cut off"):
        sensor_grid.Field([0, 5]).routes(5 + 0j)


def test_imprecise_sizes_change_the_blocks_needed_by_under_15_percent():
    """At a fifth of the size."""
    precise, *others = (
        np.mean(case.trials(case.imprecise(believed, shrink=5), 3, orders=3), axis=0)
        for believed in case.TABLE_IV
    )
    assert len(precise) == 3
    for needed in others:
        assert needed == pytest.approx(precise, rel=0.15)


@pytest.mark.parametrize("space", ["ring", "grid"])
def test_two_choices_relieve_the_fullest_node(space):
    plan = slot(case.SPARSE).plan
    most = case.most_loaded(plan, 0, plan.ring.owner if space == "ring" else field().owner)
    assert most["one choice"] >= 5
    assert most["assign, three levels"] <= most["two choices"] <= 3
    assert most["assign, one level"] == 1
