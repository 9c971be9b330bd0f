"""The priority codes paper's experiments on the product's own deposit code, with no network between."""

from collections import Counter
from dataclasses import replace
from random import Random

from p2pfountain.storage.deposits.plan import Plan, Producer, SlotLayout
from p2pfountain.storage.deposits.plan_file import read_plan
from p2pfountain.storage.deposits.solution import Solution
from p2pfountain.storage.ring import assign, candidates
from p2pfountain.storage.server.folding import Fold, Folded

BLOCK_SIZE = 32
NODES = tuple(f"node{number}:7000" for number in range(1024))
FRACTIONS = (0.3304, 0.2813, 0.3883)  # Table II, case 3
CASE_2_FRACTIONS = (0.0739, 0.5141, 0.4120)  # with which the dense row of Table III agrees
SPARSE, HALF, DENSE = (0.1487, 0.0558, 0.0263), (0.0743, 0.0279, 0.0132), (1.0, 1.0, 1.0)
TABLE_III = {"dense": (7253.6, 14702, 12655, 4733), "sparse": (403.4, 2196, 520.5, 123.5)}
TRUE_SIZES = (70, 140, 490)
TABLE_IV = {  # the fractions for each belief about the sizes
    TRUE_SIZES: (0.2691, 0.3380, 0.3929),
    (60, 150, 490): (0.2396, 0.3807, 0.3797),
    (80, 130, 490): (0.2817, 0.3203, 0.3980),
    (70, 130, 500): (0.2906, 0.3225, 0.3869),
    (70, 150, 480): (0.2634, 0.3642, 0.3724),
}


def producers(sizes, blocks_each=1):
    levels = [level for level, size in enumerate(sizes) for _ in range(size // blocks_each)]
    return tuple(Producer(f"p{at}", level, blocks_each * BLOCK_SIZE) for at, level in enumerate(levels))


def case_3(densities=SPARSE):
    return Plan("paper", NODES, producers((50, 100, 362)), BLOCK_SIZE, 1024, "plc", FRACTIONS, densities)


def designed(folder):
    """Case 3 as a user would write it, so that the designer picks the fractions and densities."""
    text = f'name = "paper"\nblock_size = {BLOCK_SIZE}\nnodes = {list(NODES)}\n'
    text += "[[wish]]\nblocks = 240\nlevels = 1\n[[wish]]\nblocks = 500\nlevels = 2\n"
    for name, level, size in case_3().producers:
        text += f'[[producer]]\nname = "{name}"\nlevel = {level + 1}\nsize = {size}\n'
    (path := folder / "plan.toml").write_text(text)
    return read_plan(path)


def imprecise(believed, shrink=1):
    """In a dense code it makes no difference whose a block is, and a few large producers are quicker."""
    sizes = [size // shrink for size in TRUE_SIZES]
    return replace(
        case_3(DENSE),
        nodes=NODES[: len(NODES) // shrink],
        producers=producers(sizes, sizes[0]),
        shards=2 * sum(sizes),
        distribution=TABLE_IV[believed],
    )


class Slot:
    """Every producer's deposit, folded into the nodes."""

    def __init__(self, plan, number):
        self.plan, self.layout = plan, SlotLayout(plan, number)
        self.data = {name: Random(f"{number} {name}").randbytes(size) for name, _, size in plan.producers}
        self.nodes = [Folded(plan.block_size) for _ in plan.nodes]
        self.sent = 0  # a node gets a block once, however many of its shards take it
        self.sent_to_shards = 0  # as the paper counts
        size = plan.block_size
        for producer in plan.producers:
            data = self.data[producer.name]
            for node, fold in self.layout.folds(producer, data).items():
                columns = fold.columns()
                self.nodes[node].add(fold, b"".join(data[at * size : (at + 1) * size] for at in columns))
                self.sent += len(columns)
                self.sent_to_shards += sum(len(row) - row.count(0) for row in fold.factors.values())

    def blocks(self):
        """Each coded block as if a node kept it alone, by shard."""
        alone = [Folded(self.plan.block_size) for _ in range(self.plan.shards)]
        for node in self.nodes:
            for shard, block in node.blocks.items():
                alone[shard].blocks[shard] = block
            for name, (deposit, factors) in node.folds.items():
                for shard, row in factors.items():
                    alone[shard].folds[name] = Fold(deposit, {shard: row})
        return alone

    def needed(self, holders, seed, wanted=3):
        """How many `holders`, in random order, decode one level, two, and so on as far as they can."""
        solution, counts = Solution(self.plan, self.layout.slot), []
        levels = [
            {producer.name for producer in self.plan.producers if producer.level == level}
            for level in range(wanted)
        ]
        for count, folded in enumerate(Random(seed).sample(holders, len(holders)), 1):
            solution.add(folded)
            recovered = solution.recovered
            while levels and levels[0] <= recovered.keys():
                levels.pop(0)
                counts.append(count)
            if not levels:
                break
        if solution.has_corrupt_deposit or not solution.recovered.items() <= self.data.items():
            raise AssertionError("a deposit decoded to the wrong bytes")
        return counts


def trials(plan, count, by_nodes=False, orders=1):
    """`Slot.needed` for each trial, with a new slot after so many `orders`. Trial n always has order n."""
    runs = []
    for first in range(0, count, orders):
        slot = Slot(plan, first)
        holders = slot.nodes if by_nodes else slot.blocks()
        runs += [slot.needed(holders, seed) for seed in range(first, min(first + orders, count))]
    return runs


def mean_levels(runs, count):
    return sum(needed <= count for run in runs for needed in run) / len(runs)


def most_loaded(plan, number, owner):
    """The shards on the fullest node, under each rule. All the rules draw the same points."""
    layout, shards, nodes = SlotLayout(plan, number, owner), range(plan.shards), len(plan.nodes)
    one, two = Counter(), Counter()
    for shard in shards:
        pair = [placement.node for placement in candidates(owner, layout.seed, shard)]
        one[pair[0]] += 1
        two[min(pair, key=two.__getitem__)] += 1
    together = assign(owner, layout.seed, shards, [0] * nodes, [0] * nodes)
    loads = {
        "one choice": one,
        "two choices": two,
        "assign, one level": Counter(placement.node for placement in together),
        "assign, three levels": Counter(placement.node for placement in layout.placements),
    }
    return {rule: max(load.values()) for rule, load in loads.items()}
