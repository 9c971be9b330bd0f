"""A source that is no peer, and priorities that change while a fetch runs."""

from fuzz.network import pieces
from virtual import Swarm, link

from p2pfountain.codes import OnlineCode
from p2pfountain.kernels.sizes import BLOCK_SIZE
from p2pfountain.runtime import bits
from p2pfountain.swarm.download.priority import Priority
from p2pfountain.swarm.download.source import Source
from p2pfountain.swarm.peers.trust import Trust


def swarm_of(count):
    swarm = Swarm(0)
    swarm.source = pieces(count, 100_000)
    return swarm


class LocalCopy(Source):
    address, have, rtt = ("local", 0), -1, 0.001

    def __init__(self, swarm, machine):
        super().__init__(Trust())
        self._swarm, self._machine, self._streams = swarm, machine, 0

    def send_credit(self, segment, count):
        self._streams += 1
        self._swarm.world.at(self._swarm.world.now + self.rtt, self._deliver, segment, self._streams, count)

    def _deliver(self, segment, stream, count):
        data = self._swarm.source.pieces[segment]
        blocks = OnlineCode(len(data), BLOCK_SIZE).encoder(data).blocks(stream, 0, count).tobytes()
        self._machine.fetch.on_blocks(
            self._swarm.world.now, self, False, segment, stream, 0, memoryview(blocks)
        )
        self._machine.wake()

    send_request = send_cancel = send_audit = ban = lambda *arguments: None


def test_a_source_that_is_no_peer_completes_a_fetch():
    swarm = swarm_of(5)
    fetcher = swarm.fetcher(link())
    fetcher.fetch.add_source(LocalCopy(swarm, fetcher))
    fetcher.fetch.on_head(0.0, swarm.source.head.encoded)
    swarm.finish()
    assert list(fetcher.fetch.sources) == [LocalCopy.address]


def begun():
    swarm, order = swarm_of(20), []
    swarm.seeder(link(10))
    fetch = swarm.fetcher(link()).fetch
    fetch.on_verified.append(lambda segments: order.extend(bits.members(segments)))
    while not order:
        swarm.run(0.01)
    return swarm, fetch, order


def test_urgent_segments_come_next_and_each_is_an_event():
    swarm, fetch, order = begun()
    asked_for = len(order) + len(fetch.table.partials)
    fetch.prioritize(bits.of([17, 18]), Priority.URGENT)
    swarm.finish()
    assert {17, 18} <= set(order[: asked_for + 2])
    assert sorted(order) == list(range(20))


def test_a_segment_with_no_priority_waits_until_it_has_one():
    swarm, fetch, order = begun()
    fetch.prioritize(1 << 19, Priority.NONE)
    swarm.run(10)
    assert sorted(order) == list(range(19))
    fetch.prioritize(1 << 19, Priority.NORMAL)
    swarm.fetchers[0].wake()
    swarm.finish()
    assert order[19:] == [19]
