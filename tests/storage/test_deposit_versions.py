"""A plan has one layout on every Python, and deposits in the layouts of version 0.1.0 are still collected."""

import builtins
import math
from random import Random

import pytest
from blake3 import blake3
from stored import Cluster, kill, noise

from p2pfountain.codes.priority import design, designer
from p2pfountain.codes.priority.arithmetic import LEGACY, Arithmetic
from p2pfountain.errors import InputError, NoProgressError
from p2pfountain.storage.deposits.collect import Collect
from p2pfountain.storage.deposits.deposit import deposit
from p2pfountain.storage.deposits.plan import SlotLayout
from p2pfountain.storage.deposits.plan_file import read_plan

# The first level gets 76.5 of the 120 shards, so the last bit of a sum decides between 76 and 77.
DATA = {"a": noise(210), "b": noise(80), "c": noise(10)}
NODES = 60
# What version 0.1.0 itself gave for this plan.
ON_3_11, ON_3_12 = "ec3b285d37592812", "897f0001a58e78c6"


def read(folder, code="rlc", wish=""):
    text = f'name = "tie"\ncode = "{code}"\nredundancy = 4\nblock_size = 10\n'
    text += f"nodes = {[f'node{n}:7000' for n in range(NODES)]}\n"
    for level, (name, data) in enumerate(DATA.items(), 1):
        text += f'[[producer]]\nname = "{name}"\nsize = {len(data)}\nlevel = {level}\n'
    (folder / "plan.toml").write_text(text + wish)
    return read_plan(folder / "plan.toml")


def fingerprint(plan):
    """A hash of every node, shard and factor. It would also show a change in the methods of `random`."""
    layout = SlotLayout(plan, 1)
    folds = [layout.folds(producer, b"") for producer in plan.producers]
    rows = [[(node, fold.factors) for node, fold in own.items()] for own in folds]
    return blake3(repr(rows).encode()).hexdigest(8)


class Nodes(Cluster):
    def __init__(self):
        super().__init__(NODES)
        self.addresses = {number: [node.address] for number, node in enumerate(self.nodes)}

    def deposit(self, plan, level):
        layout, producer = SlotLayout(plan, 1), plan.producers[level]
        self.run(self.key, lambda pool: deposit(pool, layout, self.addresses, producer, DATA[producer.name]))

    def collect(self, plan):
        return self.run(self.key, lambda pool: Collect(pool, plan, self.addresses, 3).run(1))


def test_the_built_in_sum_decides_nothing(tmp_path, monkeypatch):
    for arithmetic in LEGACY:

        def simulated(values, real=sum, floats=arithmetic.sum):
            values = list(values)
            return floats(values) if values and type(values[0]) is float else real(values)

        with monkeypatch.context() as patch:
            patch.setattr(builtins, "sum", simulated)
            plan = read(tmp_path)
            assert fingerprint(plan) == ON_3_12
            assert list(map(fingerprint, plan.legacy_designs())) == [ON_3_11, ON_3_12]


def test_the_last_bits_of_numpy_do_not_steer_the_search(monkeypatch):
    exact, wanted = designer.at_least, design([9, 9, 6], [], "slc").distribution
    for seed in range(3):
        jitter = Random(seed).uniform
        monkeypatch.setattr(designer, "at_least", lambda *a, j=jitter: exact(*a) * (1 + j(-1e-15, 1e-15)))
        assert design([9, 9, 6], [], "slc").distribution == wanted


def test_a_plan_that_only_a_legacy_search_can_design_is_accepted(tmp_path, monkeypatch):
    wished = tmp_path, "plc", "[[wish]]\nblocks = 36\nlevels = 1\n"
    legacy = next(read(*wished).legacy_designs())
    blind = Arithmetic(math.fsum, -1)  # to which all designs look as if they were met
    with pytest.raises(InputError, match="no distribution was found"):
        design([21, 8, 1], legacy.wishes, arithmetic=blind)
    monkeypatch.setattr("p2pfountain.storage.deposits.plan.PORTABLE", blind)
    assert read(*wished) == legacy


def test_deposits_in_either_layout_are_collected_and_completed(tmp_path):
    plan, nodes = read(tmp_path), Nodes()
    old, new = plan.legacy_designs()
    nodes.deposit(old, 2)
    nodes.deposit(new, 1)
    spared = min(SlotLayout(old, 1).nodes_of(plan.producers[0]))
    kill(others := nodes.nodes[:spared] + nodes.nodes[spared + 1 :])
    with pytest.raises(NoProgressError):
        nodes.deposit(old, 0)
    for node in others:
        node.start()
    nodes.deposit(plan, 0)
    assert nodes.collect(plan).recovered == DATA


def test_a_lost_deposit_in_a_legacy_layout_is_missing_and_not_silent(tmp_path):
    plan, nodes = read(tmp_path), Nodes()
    old, producer = next(plan.legacy_designs()), plan.producers[2]
    holders = SlotLayout(old, 1).nodes_of(producer)
    assert SlotLayout(plan, 1).nodes_of(producer) - holders
    nodes.deposit(old, 2)
    kill(nodes.nodes[number] for number in holders)
    found = nodes.collect(plan)
    assert (found.missing, found.silent) == (["c"], ["a", "b"])
