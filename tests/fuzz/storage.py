"""Targets for stored data: a client that asks anything, a node that answers anything, and a damaged disk."""

from contextlib import suppress
from functools import cache

import msgpack
from fuzz.mutate import alter, damage, number, packed
from stored import Cluster, is_idle, noise

from p2pfountain.errors import FountainError, InputError
from p2pfountain.storage.deposits.collect import Collect
from p2pfountain.storage.deposits.deposit import deposit
from p2pfountain.storage.deposits.plan import Plan, Producer, SlotLayout
from p2pfountain.storage.scatter.choices import CODES
from p2pfountain.storage.scatter.record import Record
from p2pfountain.storage.scatter.scatter import ScatterOptions
from p2pfountain.storage.scatter.scheme_registry import scheme_for
from p2pfountain.storage.server.requests import HANDLERS
from p2pfountain.wire.fields import pack
from p2pfountain.wire.reliable import MAX_MESSAGE

FILES = {"a": noise(3000), "b": noise(20_000)}
PLAN = Plan("p", tuple("abcde"), (Producer("a", 0, 3000),), 200, 60, "plc", (1.0,), (1.0,))


def _options(code):
    return ScatterOptions(code, 3, ["a"] if code.endswith("lc") else [])


def _filled(random):
    cluster = Cluster(5, seed=random.getrandbits(32))
    cluster.addresses = {at: [node.address] for at, node in enumerate(cluster.nodes)}
    cluster.share = cluster.scatter(FILES, _options(random.choice(CODES))).id
    cluster.run(
        cluster.key,
        lambda pool: deposit(pool, SlotLayout(PLAN, 1), cluster.addresses, *PLAN.producers, FILES["a"]),
    )
    return cluster


def _check(cluster):
    assert cluster.gather(cluster.share, cluster.nodes[:2])[0] == FILES
    found = cluster.run(cluster.key, lambda pool: Collect(pool, PLAN, cluster.addresses, 1).run(1))
    assert found.recovered == {"a": FILES["a"]}
    with suppress(FountainError):
        cluster.health(cluster.share)
        cluster.repair(cluster.share)
    assert cluster.gather(cluster.share, cluster.nodes[:2])[0] == FILES


def requests(random):
    """A holder of the link or of the key, who asks one node anything."""
    cluster = _filled(random)
    share, shards = cluster.share, bytes([random.randrange(256)])
    fold = [[random.choice("ab"), b"digest", 9, 2, [[number(random), b"\1\2"]]], bytes(400)]
    heads = {
        "list": [share], "record": [share, 0], "read": [share, 0, shards], "scrub": [share, 0, 1, shards],
        "open": [1, 4, 8, b"\1", 600], "put": [0], "seal": [share], "mend": [share, 0, shards],
        "discard": [share], "slots": [PLAN.id], "slot": [PLAN.id, 1], "peek": [PLAN.id, 1, "a"],
        "fold": [PLAN.id, 1, 200],
    }  # fmt: skip
    bodies = {
        "put": bytes(12),
        "seal": packed(random, [b"", [b"name", [bytes(6)]]]),
        "fold": packed(random, fold),
    }

    async def task(pool):
        for _ in range(60):
            if node := await pool.connect(cluster.nodes[0].address):
                kind = random.choice(list(HANDLERS))
                head = [
                    kind,
                    *(alter(random, value) if random.random() < 0.2 else value for value in heads[kind]),
                ]
                body = bodies.get(kind, random.randbytes(random.choice([0, 0, 0, 3000])))
                if random.random() < 0.1:
                    junk = random.choice(
                        [["take", number(random)], ["parcel", 1 << 21, head, number(random, 3000)]]
                    )
                    node.session.send(packed(random, junk)[:MAX_MESSAGE])
                elif len(pack(head)) < 900:
                    await pool.tasks.any_of([node.ask(bytes, *head, body=body)], random.choice([0, 1]))

    cluster.run(random.choice([share, cluster.key]), task)
    cluster.world.run(cluster.world.now + 20)
    assert is_idle(cluster.nodes[0])
    _check(cluster)


def answers(random):
    """One node answers anything. The others are enough."""
    cluster = _filled(random)
    jobs = cluster.nodes[0].machine.host.runtime.jobs
    submit = jobs.submit

    def spoil(work):
        body = work() or b""
        if random.random() < 0.4:
            return body
        with suppress(ValueError):
            return packed(random, msgpack.unpackb(body))
        return random.choice([damage(random, body), random.randbytes(len(body))])

    def submit_spoiled(job):
        work, job.work = job.work, lambda: spoil(work)
        submit(job)

    jobs.submit = submit_spoiled
    _check(cluster)


def stored_files(random):
    """Anything may happen to one node's files."""
    cluster = _filled(random)
    node = cluster.nodes[0]
    for name, data in node.disk.files.items():
        if random.random() < 0.6:
            node.disk.files[name] = bytearray(damage(random, data))
    if random.random() < 0.5:
        node.kill()
        node.start()
    _check(cluster)


@cache
def _encoded(code):
    return Cluster(5).scatter(FILES, _options(code)).record.encode()


def record(random):
    """A publisher's record, which the id vouches for whatever it says."""
    with suppress(InputError):
        found = Record.decode(packed(random, msgpack.unpackb(_encoded(random.choice(CODES)))))
        scheme = scheme_for(found.shape)
        assert scheme.known((1 << scheme.shards) - 1) <= set(found.shape.levels)
        assert (
            sum(
                segment.length
                for n in range(found.shape.stripes)
                for segment in found.segments(n, found.shape.levels).values()
            )
            == found.manifest.size
        )
