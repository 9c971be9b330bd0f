"""What a session does with strangers, replays, cheats and peers that move."""

from random import Random

import pytest
from virtual import MIB, Swarm, link

from p2pfountain.formats.head import MAX_INLINE_SIZE, Head
from p2pfountain.kernels.packets import HEADER, PACKET_SIZE
from p2pfountain.wire.carrier import Route
from p2pfountain.wire.closing import CloseReason
from p2pfountain.wire.fields import pack
from p2pfountain.wire.handshake.hello import Caller, ShareKeys
from p2pfountain.wire.listener import Listener
from p2pfountain.wire.reliable import WINDOW
from p2pfountain.wire.session import SILENCE_LIMIT

STRANGER = ("10.6.6.6", 666)


def replies(machine, packet, source=STRANGER):
    now = machine.world.now
    machine.host.handle(now, Route(source), memoryview(packet))
    return [bytes(data) for route, data in machine.host.poll(now) if route.address == source]


def hello(swarm, keys):
    profile = swarm.machine(link()).host.endpoint.handshakes.profile
    return Caller(profile, keys, 1, {"headless": True}, Random(1)).hello


def running(size=4 * MIB):
    swarm = Swarm(size)
    seeder, fetcher = swarm.seeder(link(20)), swarm.fetcher(link(20))
    sent, send = [], swarm.world.send

    def record(source, destination, data):
        sent.append((source, data))
        send(source, destination, data)

    swarm.world.send = record
    swarm.run(0.5)
    return swarm, seeder, fetcher, sent


def session_of(machine):
    (session,) = machine.host.endpoint.sessions.values()
    return session


def test_without_the_link_there_is_no_reply():
    swarm = Swarm(1000)
    seeder = swarm.seeder(link())
    true, false = seeder.share.keys, ShareKeys.of(bytes(32))
    assert replies(seeder, hello(swarm, false)) == []
    assert replies(seeder, hello(swarm, ShareKeys(true.selector, false.psk))) == []
    random = Random(3)
    for _ in range(2000):
        assert (
            replies(seeder, bytes([random.randrange(7)]) + random.randbytes(random.randrange(PACKET_SIZE)))
            == []
        )
    assert len(replies(seeder, hello(swarm, true))) == 1


def test_an_unproved_address_gets_at_most_three_times_what_it_sent():
    swarm = Swarm(1000)
    seeder = swarm.seeder(link())
    seeder.share.inventory.head = Head.of(bytes(MAX_INLINE_SIZE))
    packet = hello(swarm, seeder.share.keys)
    (welcome,) = replies(seeder, packet)
    assert 1000 < len(welcome) <= min(3 * len(packet), PACKET_SIZE)
    swarm.run(60)
    assert seeder.up.carried == 0


def test_replayed_cut_and_altered_packets_change_nothing():
    swarm, seeder, fetcher, sent = running()
    old = sent[: len(sent) // 2]
    replies(fetcher, b"")  # so that it has read what has truly arrived
    received = fetcher.fetch.blocks_received
    for source, data in old:
        victim, packet = (fetcher if source is seeder else seeder), data[:PACKET_SIZE]
        for changed in (packet, packet[:-1], packet[:-1] + bytes([packet[-1] ^ 1])):
            assert replies(victim, changed) == []
    assert fetcher.fetch.blocks_received == received
    assert session_of(seeder).route.address == fetcher.address
    seeder.wake()
    fetcher.wake()
    swarm.finish()


def test_nothing_is_sent_in_the_clear():
    swarm, _, _, sent = running(100)
    everything = b"".join(data for _, data in sent)
    assert swarm.fetchers[0].fetch.complete
    for secret in (swarm.source.data[:16], swarm.source.head.id, swarm.source.head.encoded[-16:]):
        assert secret not in everything


def test_acknowledging_in_advance_ends_the_session():
    _, seeder, fetcher, _ = running()
    session = session_of(seeder)
    everything = (1 << HEADER.unpack_from(session.seal({}))[1]) - 1
    replies(
        seeder, session_of(fetcher).seal({"a": [0, everything.to_bytes(500, "little"), 0]}), fetcher.address
    )
    assert str(session.closed) == "protocol error: acknowledged a packet that was never sent"


def test_a_peer_that_confirms_messages_but_acknowledges_no_packets_is_dropped():
    swarm, seeder, fetcher, _ = running()
    ours, theirs, now = session_of(seeder), session_of(fetcher), swarm.world.now
    for _ in range(10_000):
        ours.send(pack(["more"]))
        list(seeder.host.poll(now))
        replies(seeder, theirs.seal({"n": ours._messages._next}), fetcher.address)
    assert ours.closed.reason is CloseReason.TOO_SLOW
    assert len(ours.sent_packets._sent) < 2200


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("full", CloseReason.FULL),
        ("protocol error: full", CloseReason.PROTOCOL_ERROR),
        ("fuller", CloseReason.UNKNOWN),
    ],
)
def test_a_close_reason_is_read_from_its_released_spelling(text, reason):
    _, seeder, fetcher, _ = running()
    session = session_of(seeder)
    replies(seeder, session_of(fetcher).seal({"close": text}), fetcher.address)
    assert (session.closed.reason, str(session.closed), session.closed.by_peer) == (reason, text, True)


def test_unknown_keys_kinds_and_arguments_are_ignored():
    swarm, seeder, fetcher, _ = running()
    session, theirs = session_of(fetcher), session_of(seeder)
    session.send(pack(["teleport", 1, 2]))
    session.send(pack(["drop", 0, "and more"]))
    swarm.world.send(fetcher, seeder.address, session.seal({"novelty": [1]}))
    swarm.run(0.2)
    assert theirs.closed is None


@pytest.mark.parametrize(
    "message", [[], [1], ["credit"], ["credit", -1, 1], ["have", 0, "x"], {"a": 1}, None]
)
def test_a_malformed_message_ends_only_that_session(message):
    swarm, seeder, fetcher, _ = running()
    theirs = session_of(seeder)
    session_of(fetcher).send(pack(message))
    swarm.finish()
    assert theirs.closed.reason is CloseReason.PROTOCOL_ERROR


@pytest.mark.parametrize("mover", [0, 1])
def test_a_peer_that_changes_address_carries_on(mover):
    swarm, *machines, _ = running()
    session = session_of(machines[1 - mover])
    machines[mover].move(("10.7.7.7", 7))
    assert swarm.finish() < 3
    assert session.route.address == ("10.7.7.7", 7)


def test_a_copied_packet_does_not_redirect_the_stream():
    swarm, seeder, fetcher, _ = running()
    packet = session_of(fetcher).seal({"n": 0})
    assert sum(map(len, replies(seeder, packet))) <= 3 * len(packet)
    seeder.wake()
    swarm.run(0.3)
    assert session_of(seeder).route.address == fetcher.address


def test_a_silent_peer_is_forgotten_and_then_nothing_is_scheduled():
    swarm, seeder, fetcher, _ = running()
    fetcher.kill()
    swarm.run(SILENCE_LIMIT + 6)
    assert not seeder.share.peers
    assert seeder.host.deadline() == float("inf")


def test_two_addresses_of_one_seeder_make_one_session():
    swarm = Swarm(MIB)
    seeder = swarm.seeder(link(10))
    fetcher = swarm.fetcher(link(10))
    fetcher.host.endpoint.handshakes.call(0.0, fetcher.share, seeder.address, 1)
    swarm.run(0.5)
    assert session_of(seeder).index == session_of(fetcher).terms.their_index
    swarm.finish()


def test_a_full_window_of_messages_goes_on_although_their_late_confirmation_is_lost():
    swarm = Swarm(MIB)
    seeder, fetcher = swarm.seeder(link(), upload_limit=2000), swarm.fetcher(link())
    swarm.run(0.5)
    ours, theirs = session_of(fetcher), session_of(seeder)
    theirs.listener, before = Listener(), theirs._messages.expected
    theirs._queue.recall(None)
    swarm.run(0.3)
    for _ in range(WINDOW + 50):
        ours.send(pack(["more"]))
    fetcher.wake()
    seeder.host.deadline, deadline = (
        lambda: swarm.world.now + 0.01,
        seeder.host.deadline,
    )  # only its engine runs
    swarm.run(0.08)
    seeder.host.deadline, swarm.world.blocked = deadline, lambda source, destination: True
    seeder.wake()
    swarm.run(0.04)
    swarm.world.blocked = None
    swarm.run(0.6)
    assert theirs._messages.expected >= before + WINDOW + 50
