"""Compression, deltas and repeats, between real files in virtual time."""

import gc
import weakref

import pytest
from on_disk import SEGMENT, DiskSwarm, make, noise, text
from virtual import link

from p2pfountain.formats.manifest import SEGMENT_SIZE
from p2pfountain.formats.payloads import payload
from p2pfountain.kernels.sizes import BLOCK_SIZE
from p2pfountain.sim.swarm.liars import Forger, Impostor, RareForger, misbehave
from p2pfountain.swarm import catalogue, messages, payload_messages
from p2pfountain.swarm.download.payloads.pieces import Pieces
from p2pfountain.swarm.messages import Kind
from p2pfountain.swarm.upload.payloads import compression
from p2pfountain.swarm.upload.payloads.maker import Maker
from p2pfountain.wire.closing import CloseReason
from p2pfountain.wire.fields import ProtocolError
from p2pfountain.wire.handshake import hello

SIZE = 5 * SEGMENT


def fetched(tmp_path, new, old=None, shape=None, **options):
    swarm = DiskSwarm(tmp_path, new)
    swarm.seeder(shape or link())
    fetcher = swarm.fetcher(shape or link(), old=old, **options)
    swarm.finish()
    return fetcher.fetch


def edited(data, every=SEGMENT, length=60_000):
    """With new bytes at the start of each stretch, and the rest moved along."""
    return b"".join(
        text(length, at + 1) + data[at : at + every - length] for at in range(0, len(data), every)
    )


def levels_of(seeder):
    listed = seeder.share.inventory.payloads._by_number.values()
    return [one.description.level for one in listed]


@pytest.mark.parametrize("loss", [0, 0.15])
def test_text_crosses_compressed(tmp_path, loss):
    fetch = fetched(tmp_path, text(SIZE), shape=link(loss=loss))
    assert fetch.wire_bytes < 0.62 * SIZE
    assert fetch.reused_bytes == 0


def test_random_bytes_cross_plain_after_one_more_round_trip(tmp_path):
    seconds = []
    for has_payloads in True, False:
        swarm = DiskSwarm(tmp_path / str(has_payloads), noise(SIZE))
        seeder = swarm.seeder(link())
        fetcher = swarm.fetcher(link())
        fetcher.fetch.negotiator.is_enabled = has_payloads
        seconds.append(swarm.finish())
        assert not levels_of(seeder)
        assert fetcher.fetch.message_bytes < 2000
    assert seconds[0] < seconds[1] + 0.06


@pytest.mark.parametrize("end", ["seeder", "fetcher"])
def test_either_end_can_turn_compression_off_and_keep_deltas(tmp_path, end):
    swarm = DiskSwarm(tmp_path, edited(text(SIZE)))
    machines = {"seeder": swarm.seeder(link()), "fetcher": swarm.fetcher(link(), old=text(SIZE))}
    machines[end].share.set_compression(False)
    swarm.finish()
    assert set(levels_of(machines["seeder"])) == {payload.STORED}
    assert 5 * 60_000 < machines["fetcher"].fetch.wire_bytes < 6 * 60_000 + 50_000


def test_the_level_follows_the_link_and_the_processors():
    chooser, segment = compression.Compression(workers=2), 4_800_000
    levels = [chooser.level_for(mbit * 125_000, segment) for mbit in (2, 50, 150, 400, 1000)]
    assert levels == [16, 9, 6, 3, 1]
    assert chooser.level_for(1000 * 125_000, 20_000) == 16
    for _ in range(10):
        chooser.measure(9, segment, segment // 4, seconds=1.0)
    assert chooser.level_for(50 * 125_000, segment) == 3


def test_a_payload_that_was_made_in_advance_is_not_made_again(tmp_path):
    swarm = DiskSwarm(tmp_path, text(SEGMENT))
    seeder = swarm.seeder(link())
    seeder.share.packer.prepare()
    seeder.wake()
    swarm.run(0.1)
    seeder.share.packer._maker = None
    fetch = swarm.fetcher(link()).fetch
    swarm.finish()
    assert fetch.wire_bytes < 0.6 * SEGMENT


def test_a_path_faster_than_zstd_gets_plain_segments(tmp_path):
    swarm = DiskSwarm(tmp_path, text(SIZE))
    seeder, fetcher = swarm.seeder(link()), swarm.fetcher(link())
    seeder.share.packer._is_fast = lambda peer: True
    swarm.finish()
    assert fetcher.fetch.wire_bytes >= SIZE
    assert not levels_of(seeder)


def test_one_inserted_byte_costs_a_chunk_and_some_keys(tmp_path):
    fetch = fetched(tmp_path, b"!" + noise(SIZE), noise(SIZE))
    assert fetch.wire_bytes < 15_000
    assert fetch.reused_bytes > SIZE - 9000


def test_chunks_are_found_moved_renamed_and_in_other_files(tmp_path):
    a, b, c = (noise(300_000, seed) for seed in range(3))
    small = {f"small/{n}": noise(3000, n + 10) for n in range(30)}
    old = {"a": a, "b": b, "gone/c": c} | small
    new = {"a": b[100_000:] + a, "deep/er/c": c, "z": b[:100_000]} | {
        f"{n[::-1]}": d for n, d in small.items()
    }
    assert fetched(tmp_path, new, old).wire_bytes < 30_000


def test_a_base_is_searched_and_left_alone(tmp_path):
    base = make(tmp_path / "base", {"x": noise(SIZE)})
    assert fetched(tmp_path, {"y": noise(SIZE)}, bases=[bytes(base)]).wire_bytes < 10_000
    assert (base / "x").read_bytes() == noise(SIZE)


def test_an_excluded_file_is_not_searched(tmp_path):
    swarm = DiskSwarm(tmp_path, {"new": noise(SEGMENT)})
    swarm.seeder(link())
    fetch = swarm.fetcher(link(), old={"secret": noise(SEGMENT)}, exclude=["secret"]).fetch
    swarm.run(10)
    assert fetch.complete and fetch.reused_bytes == 0


@pytest.mark.parametrize(
    ("content", "most"),
    [
        ({"a": noise(2 * SEGMENT), "b": noise(2 * SEGMENT)}, 2 * SEGMENT),
        (noise(SIZE) + b"moved along" + noise(SIZE), SIZE + 6 * 120_000),
        (noise(SEGMENT) + bytes(4 * SEGMENT + 5) + noise(1000), SEGMENT + 20_000),
    ],
    ids=["twins", "shifted", "zeros"],
)
def test_bytes_that_occur_twice_cross_once(tmp_path, content, most):
    assert fetched(tmp_path, content).wire_bytes < 1.06 * most


def test_a_repeat_within_a_segment_crosses_once_without_zstd(tmp_path):
    swarm = DiskSwarm(tmp_path, 3 * noise(600_000), segment=SIZE)
    swarm.seeder(link()).share.set_compression(False)
    fetch = swarm.fetcher(link()).fetch
    swarm.finish()
    assert fetch.wire_bytes < 800_000


def test_an_old_copy_that_changes_meanwhile_costs_bytes_and_nothing_else(tmp_path):
    swarm = DiskSwarm(tmp_path, edited(text(SIZE)))
    seeder, fetcher = swarm.seeder(link()), swarm.fetcher(link(), old=text(SIZE))
    while not fetcher.fetch.negotiator.assembler.old:
        swarm.run(0.01)
    fetcher.target.path.write_bytes(noise(100))
    swarm.finish()
    assert seeder.address not in fetcher.share.reputation.liars


@pytest.mark.parametrize("old", [None, text(SIZE)], ids=["first copy", "update"])
def test_a_killed_fetch_keeps_the_blocks_of_its_payloads(tmp_path, old):
    swarm = DiskSwarm(tmp_path, edited(text(SIZE), length=300_000), segment=2 * SIZE)
    swarm.seeder(link(2))
    first = swarm.fetcher(link(), old=old)
    swarm.run(2.5)
    (partial,) = first.fetch.table.partials
    held, needed = partial.rows.count, partial.code.message_blocks
    assert partial.payload and 300 < held < needed
    swarm.kill(first)
    second = swarm.fetcher(link(), path=first.target.path)
    swarm.finish()
    assert second.fetch.blocks_received < needed - held + 120


@pytest.mark.parametrize(
    ("old", "stagger"),
    [(None, 0), (text(SIZE), 0), (text(SIZE), 0.3)],
    ids=["first copy", "update", "in turn"],
)
def test_the_seeder_sends_eight_fetchers_little_more_than_one(tmp_path, old, stagger):
    sent = []
    for count in 1, 8:
        swarm = DiskSwarm(tmp_path / str(count), edited(text(SIZE), length=150_000))
        seeder = swarm.seeder(link(20))
        for _ in range(count):
            swarm.fetcher(link(), old=old)
            swarm.run(stagger)
        swarm.finish()
        sent.append(seeder.up.carried)
    assert sent[1] < 1.3 * sent[0]


def test_a_fetcher_that_reaches_no_other_is_served_all_the_same(tmp_path):
    swarm = DiskSwarm(tmp_path, edited(text(SIZE)))
    seeder = swarm.seeder(link())
    swarm.world.blocked = lambda *ends: seeder.address not in ends
    for _ in range(3):
        swarm.fetcher(link(), old=text(SIZE))
    assert swarm.finish() < 2


def test_a_slow_fetcher_does_not_hold_up_one_that_is_referred_to_it(tmp_path):
    swarm = DiskSwarm(tmp_path, edited(text(SIZE), length=300_000))
    swarm.seeder(link())
    swarm.fetcher(link(up=10_000), old=text(SIZE))
    swarm.run(5)
    assert swarm.fetcher(link(), old=text(SIZE)) and swarm.finish() < 12


def test_fetchers_finish_a_payload_from_each_others_blocks(tmp_path):
    swarm = DiskSwarm(tmp_path, text(SIZE), segment=SIZE)
    seeder = swarm.seeder(link(5))
    fetchers = [swarm.fetcher(link()) for _ in range(3)]
    swarm.run(1.2)
    assert all(fetcher.fetch.useful_bytes > SIZE // 4 for fetcher in fetchers)
    swarm.finish()
    assert seeder.up.carried < 0.7 * SIZE


def test_two_seeders_add_up_on_one_payload(tmp_path):
    swarm = DiskSwarm(tmp_path, text(2 * SIZE), segment=2 * SIZE)
    seeders = [swarm.seeder(link(4)) for _ in range(2)]
    fetch = swarm.fetcher(link()).fetch
    swarm.finish()
    assert min(fetch.sources[seeder.address] for seeder in seeders) > 0.3 * SIZE / BLOCK_SIZE
    assert fetch.wire_bytes < 0.6 * 2 * SIZE


def test_a_seeder_whose_zstd_differs_takes_over_from_one_that_leaves(tmp_path):
    swarm = DiskSwarm(tmp_path, text(SIZE), segment=SIZE)
    first = swarm.seeder(link(2))
    fetcher = swarm.fetcher(link())
    swarm.run(1)
    first.kill()
    second = swarm.seeder(link())
    second.share.packer._level = lambda peer, request: 1
    fetcher.share.add_sources([second.address])
    assert swarm.finish() < 12
    assert fetcher.fetch.wire_bytes < 0.8 * SIZE


def test_payloads_that_the_seeder_has_let_go_are_made_again(tmp_path, monkeypatch):
    monkeypatch.setattr(compression, "_MOST_BYTES", 0)
    monkeypatch.setattr(catalogue, "_MOST_LISTED", 3)
    assert fetched(tmp_path, text(SIZE)).wire_bytes < 0.8 * SIZE


def speaks_version_2(machine, monkeypatch):
    honest = hello._offer

    def offer(profile, *more):
        return honest(profile, *more) | (
            {"version": 2} if profile is machine.host.endpoint.handshakes.profile else {}
        )

    monkeypatch.setattr(hello, "_offer", offer)


def test_an_update_leaves_a_peer_with_no_payloads_for_last(tmp_path, monkeypatch):
    swarm = DiskSwarm(tmp_path, edited(text(SIZE)))
    swarm.seeder(link())
    speaks_version_2(swarm.seeder(link()), monkeypatch)
    fetch = swarm.fetcher(link(), old=text(SIZE)).fetch
    swarm.finish()
    assert fetch.wire_bytes < SEGMENT


def false_payloads(seeder, change):
    def make(*arguments):
        made = Maker.make(seeder.share.packer._maker, *arguments)
        if not made.description:
            return made
        data = change(made.data)
        described = made.description._replace(length=len(data), digest=catalogue.digest(data))
        return made._replace(description=described, data=data)

    seeder.share.packer._maker.make = make


BOMB = payload.pack(memoryview(bytes(40 * SEGMENT)), [(0, 40 * SEGMENT)], 1, True)[1]


@pytest.mark.parametrize(
    "change", [lambda data: data[:-9], lambda data: data[:99] + b"x" + data[100:], lambda data: BOMB]
)
def test_a_source_of_false_payloads_is_banned(tmp_path, change):
    swarm = DiskSwarm(tmp_path, text(SIZE))
    liar, honest = swarm.seeder(link(rtt=0.01)), swarm.seeder(link())
    false_payloads(liar, change)
    fetcher = swarm.fetcher(link())
    swarm.finish()
    assert list(fetcher.share.reputation.liars) == [liar.address] != [honest.address]


class Mute(Impostor):
    """Answers no request for keys or a payload."""

    def on_message(self, now, message):
        if messages.read(message)[0] not in (Kind.INDEX_REQUEST, Kind.PAYLOAD_REQUEST):
            super().on_message(now, message)


class Teaser(Impostor):
    """Describes payloads, and sends none."""

    def fill(self, now, room):
        return []


class WrongKeys(Impostor):
    """Answers for the wrong segment."""

    def on_message(self, now, message):
        kind, arguments = messages.read(message)
        if kind in (Kind.INDEX_REQUEST, Kind.PAYLOAD_REQUEST):
            message = kind.pack(arguments[0], (arguments[1] + 1) % 5, *arguments[2:])
        super().on_message(now, message)


@pytest.mark.parametrize("old", [None, text(SIZE)], ids=["first copy", "update"])
@pytest.mark.parametrize("impostor", [Forger, RareForger, Mute, Teaser, WrongKeys])
def test_a_liar_neither_stalls_a_swarm_nor_gets_another_banned(tmp_path, impostor, old, monkeypatch):
    monkeypatch.setattr(RareForger, "chance", 0.02)
    swarm = DiskSwarm(tmp_path, edited(text(SIZE), length=150_000))
    liar = swarm.seeder(link(rtt=0.01))
    misbehave(liar.host, impostor)
    swarm.seeder(link(20))
    fetchers = [swarm.fetcher(link(), old=old) for _ in range(2)]
    assert swarm.finish() < 15
    assert all(set(fetcher.share.reputation.liars) <= {liar.address} for fetcher in fetchers)


class Refuser(Impostor):
    def on_message(self, now, message):
        kind, arguments = messages.read(message)
        if kind in (Kind.INDEX_REQUEST, Kind.PAYLOAD_REQUEST):
            self.session.send(payload_messages.refusal(arguments[0], payload_messages.Refusal.FAST))
        else:
            super().on_message(now, message)


def test_keys_that_one_source_refuses_are_taken_from_another(tmp_path):
    swarm = DiskSwarm(tmp_path, edited(text(SIZE)))
    swarm.seeder(link(rtt=0.015))
    misbehave(swarm.seeder(link(rtt=0.01)).host, Refuser)
    fetch = swarm.fetcher(link(rtt=0.01), old=text(SIZE)).fetch
    swarm.finish()
    assert fetch.wire_bytes < SEGMENT


def test_more_keys_than_a_request_could_name_are_refused():
    with pytest.raises(ProtocolError, match="more keys"):
        Pieces(11, [1] * 2000, 2000, are_chunks=False)
    with pytest.raises(ProtocolError, match="more keys"):
        Pieces(11, [7000], 7000, are_chunks=False).divide([1] * 7000)


def test_a_source_that_has_left_is_not_blamed_for_a_delta_over_changed_files(tmp_path):
    swarm = DiskSwarm(tmp_path, edited(text(SIZE), length=200_000), segment=SIZE)
    first, fetcher = swarm.seeder(link(2)), swarm.fetcher(link(), old=text(SIZE))
    swarm.run(0.5)
    fetcher.share.add_sources([swarm.seeder(link(2)).address])
    swarm.run(1)
    fetcher.share.peers[first.host.identity].session.close(CloseReason.LEAVING)
    first.kill()
    fetcher.target.path.write_bytes(noise(100))
    swarm.finish()
    assert not fetcher.share.reputation.liars


@pytest.mark.parametrize("fast_one", ["released", "off"])
def test_a_slow_source_of_payloads_does_not_keep_a_fast_plain_one_idle(tmp_path, monkeypatch, fast_one):
    swarm = DiskSwarm(tmp_path, text(2 * SIZE), segment=2 * SEGMENT)
    swarm.seeder(link(1, rtt=0.01))
    fast = swarm.seeder(link())
    speaks_version_2(fast, monkeypatch) if fast_one == "released" else fast.share.set_compression(False)
    swarm.fetcher(link())
    assert swarm.finish() < 1.5


def test_a_saved_payload_that_no_source_can_make_is_soon_given_up(tmp_path, monkeypatch):
    swarm = DiskSwarm(tmp_path, text(SIZE), segment=SIZE)
    seeder, first = swarm.seeder(link(2)), swarm.fetcher(link())
    swarm.run(2)
    swarm.kill(first)
    seeder.kill()
    speaks_version_2(swarm.seeder(link()), monkeypatch)
    swarm.fetcher(link(), path=first.target.path)
    assert swarm.finish() < 1.5


def test_a_download_limit_covers_payloads_that_come_in_replies(tmp_path):
    swarm = DiskSwarm(tmp_path, edited(text(SIZE), every=20_000, length=100), segment=20_000)
    swarm.seeder(link())
    fetcher = swarm.fetcher(link(), old=text(SIZE))
    fetcher.host.throttle.limit = 30_000
    assert swarm.finish() > fetcher.fetch.wire_bytes / 45_000


def test_fetchers_that_follow_one_that_has_gone_wait_little_and_still_share(tmp_path):
    swarm = DiskSwarm(tmp_path, edited(text(SIZE)))
    seeder, former = swarm.seeder(link()), swarm.fetcher(link(), old=text(SIZE))
    swarm.finish()
    swarm.run(0.5)
    swarm.kill(former)
    for_one = seeder.up.carried
    for _ in range(8):
        swarm.fetcher(link(), old=text(SIZE))
    assert swarm.finish() < 2
    assert seeder.up.carried - for_one < 1.3 * for_one


def test_a_share_that_has_closed_is_not_kept_for_its_payloads(tmp_path):
    swarm = DiskSwarm(tmp_path, text(SEGMENT))
    seeder = swarm.seeder(link())
    swarm.fetcher(link())
    swarm.finish()
    inventory = weakref.ref(seeder.share.inventory)
    seeder.share.close()
    seeder.share = None
    seeder.wake()
    swarm.run(30)
    gc.collect()
    assert inventory() is None


def test_a_file_that_is_mostly_zeros_is_compressed_on_any_path(tmp_path):
    swarm = DiskSwarm(tmp_path, noise(9000) + bytes(SEGMENT_SIZE - 9000), segment=SEGMENT_SIZE)
    swarm.seeder(link()).share.packer._is_fast = lambda peer: True
    fetch = swarm.fetcher(link()).fetch
    swarm.finish()
    assert fetch.wire_bytes < 15_000


def test_small_files_that_occur_twice_cross_once(tmp_path):
    files = {f"a/{n}": noise(5000, n) for n in range(160)} | {
        f"b/{n * 7 % 160}": noise(5000, n) for n in range(160)
    }
    assert fetched(tmp_path, files).wire_bytes < 1.1 * 160 * 5000
