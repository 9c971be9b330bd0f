"""Deposits and their collection, on the virtual network."""

import dataclasses

import pytest
from stored import Cluster, kill, noise

from p2pfountain.errors import InputError, NoProgressError, StorageError
from p2pfountain.formats.address import join_address
from p2pfountain.storage.deposits.collect import Collect
from p2pfountain.storage.deposits.deposit import deposit
from p2pfountain.storage.deposits.plan import SlotLayout
from p2pfountain.storage.deposits.plan_file import read_plan
from p2pfountain.storage.server.folding import Folded
from p2pfountain.storage.server.quota import frame, unframe

SIZES = {"alarm": 2_000, "north": 9_000, "south": 9_000}
DATA = {name: noise(size - 7, name) for name, size in SIZES.items()}


class Field(Cluster):
    def __init__(self, folder, nodes=12, more="", **options):
        super().__init__(nodes, **options)
        addresses = [join_address(*node.address) for node in self.nodes]
        text = f'name = "field"\nredundancy = 3\nnodes = {addresses}\n{more}\n'
        for name, size in SIZES.items():
            text += f'[[producer]]\nname = "{name}"\nsize = {size}\nlevel = {1 if name == "alarm" else 2}\n'
        (path := folder / "plan.toml").write_text(text + f"[[wish]]\nnodes = {nodes // 4}\nlevels = 1\n")
        self.plan = read_plan(path)
        self.addresses = {number: [node.address] for number, node in enumerate(self.nodes)}

    def deposit(self, name, slot=1, data=None):
        producer = next(producer for producer in self.plan.producers if producer.name == name)
        layout, data = SlotLayout(self.plan, slot), DATA[name] if data is None else data
        return self.run(self.key, lambda pool: deposit(pool, layout, self.addresses, producer, data))

    def deposit_all(self, slot=1):
        return [self.deposit(name, slot) for name in SIZES]

    def collect(self, slot=1, levels=2):
        return self.run(self.key, lambda pool: Collect(pool, self.plan, self.addresses, levels).run(slot))

    def only(self, nodes, action):
        """As if a producer had died after reaching just these nodes."""
        others = [node for node in self.nodes if node not in nodes]
        kill(others)
        try:
            action()
        finally:
            for node in others:
                node.start()


@pytest.mark.parametrize("more", ["", "sparse = false", 'code = "slc"', 'block_size = "1K"'])
def test_collect_stops_when_it_has_the_levels(tmp_path, more):
    field = Field(tmp_path, more=more)
    field.deposit_all()
    everything, top = field.collect(), field.collect(levels=1)
    assert (everything.recovered, everything.levels) == (DATA, 2)
    assert top.recovered == {"alarm": DATA["alarm"]}
    assert top.visited <= 3 < everything.visited < 12


def test_the_top_level_is_the_last_to_go(tmp_path):
    field = Field(tmp_path)
    field.deposit_all()
    kill(field.nodes[:9])
    found = field.collect()
    assert (found.recovered, found.missing, found.levels) == ({"alarm": DATA["alarm"]}, ["north", "south"], 1)
    kill(field.nodes[9:])
    with pytest.raises(NoProgressError, match="no answer"):
        field.collect()


def test_a_sparse_producer_leaves_most_nodes_alone(tmp_path):
    field = Field(tmp_path, nodes=200, more="block_size = 500")
    sent = field.deposit("north")
    assert sent.nodes == sum(bool(files) for files in field.disks()) < 100


def test_a_repeated_deposit_changes_nothing_and_another_is_refused(tmp_path):
    field = Field(tmp_path)
    field.deposit_all()
    before, again = field.disks(), field.deposit("north")
    assert again.repeated and not again.blocks_sent
    with pytest.raises(InputError, match="already deposited other bytes"):
        field.deposit("north", data=b"other")
    assert field.disks() == before


def test_a_silent_producer_spoils_nothing(tmp_path):
    field = Field(tmp_path)
    field.deposit("south")
    field.deposit("north", data=b"")
    found = field.collect()
    assert (found.recovered, found.silent, found.missing) == (
        {"north": b"", "south": DATA["south"]},
        ["alarm"],
        [],
    )


@pytest.mark.parametrize("name", ["alarm", "north"])
def test_a_producer_that_dies_midway_spoils_nothing_and_can_finish(tmp_path, name):
    field = Field(tmp_path, nodes=40)
    with pytest.raises(NoProgressError, match="too few to decode it"):
        field.only(field.nodes[:1], lambda: field.deposit(name))
    others = {other: DATA[other] for other in SIZES if other != name}
    for other in others:
        field.deposit(other)
    assert field.collect().recovered.items() >= others.items()
    assert not field.deposit(name).repeated
    assert field.collect().recovered == DATA


def test_two_deposits_under_one_name_spoil_nothing(tmp_path):
    field = Field(tmp_path)
    with pytest.raises(NoProgressError):
        field.only(field.nodes[:1], lambda: field.deposit("north", data=b"first try"))
    field.only(field.nodes[1:], lambda: field.deposit("north"))
    field.deposit("alarm")
    field.deposit("south")
    for _ in range(4):
        assert field.collect().recovered == DATA


def test_damaged_and_false_blocks_are_never_taken(tmp_path):
    field = Field(tmp_path)
    field.deposit_all()
    next(iter(field.nodes[0].disk.files.values()))[200] ^= 1
    ((name, data),) = field.nodes[1].disk.files.items()
    folded = Folded.decode(unframe(bytes(data)))
    folded.blocks = {shard: block[::-1] for shard, block in folded.blocks.items()}
    field.nodes[1].disk.files[name] = bytearray(frame(folded.encode()))
    for _ in range(4):
        assert field.collect().recovered == DATA


def test_at_the_quota_the_oldest_slot_goes(tmp_path):
    probe = Field(tmp_path)
    probe.deposit_all()
    field = Field(tmp_path, quota=int(2.6 * max(node.server.quota.used for node in probe.nodes)))
    for slot in (9, 10, 11, 12):
        field.deposit_all(slot)
    assert all(node.server.slots.numbers() == [11, 12] for node in field.nodes)
    assert all(node.server.quota.used <= node.server.quota.limit for node in field.nodes)
    newest = field.collect(None)
    assert (newest.slot, newest.recovered, field.collect(11).recovered) == (12, DATA, DATA)
    assert field.collect(9).silent == list(SIZES)
    with pytest.raises(StorageError, match="is full"):
        field.deposit_all(3)
    assert field.collect(11).recovered == DATA


def test_a_deposit_that_can_never_fit_evicts_nothing(tmp_path):
    field = Field(tmp_path, quota=40_000)
    field.deposit_all()
    before, field.plan = field.disks(), dataclasses.replace(field.plan, block_size=50_000)
    with pytest.raises(StorageError, match="is full"):
        field.deposit("alarm", 2)
    assert all(after.items() >= files.items() for files, after in zip(before, field.disks(), strict=True))


def test_a_slot_outlives_edits_of_its_plan(tmp_path):
    field = Field(tmp_path)
    field.deposit_all()
    field.plan = dataclasses.replace(field.plan, block_size=100, nodes=field.plan.nodes[::-1])
    assert field.collect().recovered == DATA


def test_a_producer_with_another_block_size_spoils_nothing(tmp_path):
    field = Field(tmp_path)
    plan, field.plan = field.plan, dataclasses.replace(field.plan, block_size=100)
    field.only(field.nodes[:4], lambda: field.deposit("alarm"))
    field.plan = plan
    for name in ("north", "south"):
        field.only(field.nodes[4:], lambda name=name: field.deposit(name))
    for _ in range(6):
        assert field.collect().recovered == DATA
