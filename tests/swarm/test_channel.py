"""How versions spread through a channel, in virtual time."""

import pytest
from virtual import link

from p2pfountain.formats.version import Signer
from p2pfountain.sim.network.world import Machine, World
from p2pfountain.swarm.channel.channel import Channel
from p2pfountain.swarm.channel.history import History
from p2pfountain.wire.fields import pack

SIGNER = Signer(bytes(32))
A, B, C = (bytes([number]) * 32 for number in range(3))
TODAY, YEAR = 1.8e9, 3e7


class Members:
    def __init__(self, loss=0.0):
        self.world, self.shape = World(1), link(loss=loss)
        self.followers, self._count = [], 0

    def join(self, *sources, address=None, newest=None, remembered=(), skew=0.0, publish=None):
        self._count += 1
        machine = Machine(self.world, address or (f"10.0.0.{self._count}", 7000), self.shape)
        machine.host.endpoint.set_clock_offset(TODAY + skew)
        machine.history, machine.seen = History(newest), []

        def note():
            if (version := machine.history.newest) and not version.names_same((machine.seen or [None])[-1]):
                machine.seen.append(version)

        machine.channel = Channel(
            self.world.now, machine.host, SIGNER.channel_id, machine.history, remembered, note
        )
        machine.channel.add_sources(source.address for source in sources)
        machine.wake()
        if publish:
            self.publish(machine, publish)
        else:
            self.followers.append(machine)
        return machine

    def publish(self, machine, share_id):
        machine.channel.publish(self.world.now, SIGNER, share_id)
        machine.wake()

    def stop(self, machine):
        machine.channel.close()
        machine.wake()
        self.run(0.1)
        machine.kill()

    def run(self, seconds):
        self.world.run(self.world.now + seconds)

    def newest(self):
        """The number and share that all living followers agree on."""
        versions = [follower.history.newest for follower in self.followers if follower.alive]
        (only,) = {version and (version.number, version.share_id) for version in versions}
        return only


def channel_of(followers, *shares, loss=0.0, skew=0.0):
    members = Members(loss)
    publisher = members.join(publish=shares[0], skew=skew)
    for _ in range(followers):
        members.join(publisher)
    for share_id in shares:
        members.publish(publisher, share_id)
        members.run(3)
    assert members.newest() == (len(shares), shares[-1])
    return members, publisher


@pytest.mark.parametrize(("followers", "loss"), [(20, 0.05), (60, 0.0)])
def test_every_follower_hears_within_two_seconds(followers, loss):
    members, publisher = channel_of(followers, A, loss=loss)
    assert len(publisher.channel.neighbours.peers) <= 30
    members.publish(publisher, B)
    members.run(2)
    assert members.newest() == (2, B)


@pytest.mark.parametrize("how", ["stopped", "killed", "moved", "stopped for long, with no state"])
def test_a_publisher_that_comes_back_is_heard_at_once(how):
    members, old = channel_of(3, A)
    state = {"newest": old.history.newest, "remembered": old.channel.neighbours.worth_keeping()}
    old.kill() if how == "killed" else members.stop(old)
    members.run(45 if "long" in how else 1)
    members.join(
        address=None if how == "moved" else old.address, publish=B, **({} if "no state" in how else state)
    )
    members.run(2)
    assert members.newest() == (2, B)


@pytest.mark.parametrize(("idle", "away"), [(0, 0), (0.2, 0), (0.4, 0), (0.6, 0), (0, 400.3)])
def test_a_publisher_that_was_killed_and_has_no_state_is_heard_at_once(idle, away):
    members, old = channel_of(3, A)
    members.run(idle)
    old.kill()
    members.run(away)
    members.join(address=old.address, publish=B)
    members.run(1.5)
    assert members.newest() == (2, B)


def test_one_that_was_away_hears_from_the_others():
    members, publisher = channel_of(3, A)
    (away := members.followers[0]).kill()
    members.publish(publisher, B)
    members.run(1)
    publisher.kill()
    members.join(publisher, newest=away.history.newest, remembered=away.channel.neighbours.worth_keeping())
    members.run(1)
    assert members.newest() == (2, B)


def test_one_that_leaves_as_soon_as_it_has_heard_still_remembers_the_others():
    members, publisher = channel_of(2, A)
    hasty = members.join(publisher)
    while not hasty.history.newest:
        members.run(0.001)
    assert {one.address for one in members.followers[:2]} <= set(hasty.channel.neighbours.worth_keeping())


def test_one_that_was_cut_off_finds_the_others_again():
    members, publisher = channel_of(3, A)
    members.world.blocked = lambda *ends: members.followers[0].address in ends
    members.publish(publisher, B)
    members.run(1)
    publisher.kill()
    members.run(100)
    members.world.blocked = None
    members.run(30)
    assert members.newest() == (2, B)


def test_forged_and_replayed_versions_change_nothing():
    members, publisher = channel_of(2, A, B)
    replayed, newest = publisher.seen
    forged = Signer(C).sign(C, TODAY + 99, newest).encoded
    altered = newest.encoded[:1] + b"\x09" + newest.encoded[2:]
    for encoded in replayed.encoded, b"", forged, altered:
        liar = members.join(publisher, *members.followers[:2])
        members.run(0.5)
        peers = list(liar.channel.neighbours.peers.values())
        assert len(peers) == 3
        for peer in peers:
            peer.session.send(pack(["version", encoded]))
        liar.wake()
        members.run(0.2)
        assert all(bool(peer.session.closed) == (encoded in (forged, altered)) for peer in peers)
        members.stop(liar)
    assert all(one.seen == [replayed, newest] for one in [publisher, *members.followers[:2]])


@pytest.mark.parametrize("versions", [[A], [A, B, A]])
@pytest.mark.parametrize("is_first_running", [False, True])
@pytest.mark.parametrize(("first_skew", "second_skew"), [(0, 0), (YEAR, 0), (0, YEAR), (0, -YEAR)])
def test_the_later_publisher_wins_whatever_its_state_or_clock(
    versions, is_first_running, first_skew, second_skew
):
    members, first = channel_of(2, *versions, skew=first_skew)
    if not is_first_running:
        members.stop(first)
    second = members.join(members.followers[0], publish=C, skew=second_skew)
    members.run(10)
    assert members.newest() == (len(versions) + 1, C)
    assert [version.number for version in members.followers[0].seen] == list(range(1, len(versions) + 2))
    assert second.history.is_publishing
    if is_first_running:
        assert not first.history.is_publishing
        members.publish(first, B)
        members.run(10)
        assert members.newest() == (len(versions) + 2, B)


@pytest.mark.parametrize("skews", [(0, 0, 0), (YEAR, 0, -YEAR), (-9, 9, 0)])
def test_publishers_that_start_at_once_come_to_rest(skews):
    members = Members()
    hub, publishers = members.join(), []
    for share_id, skew in zip((A, B, C), skews, strict=True):
        publishers.append(members.join(hub, *publishers, publish=share_id, skew=skew))
    members.run(3)
    settled = members.newest()
    members.run(10)
    assert members.newest() == settled and settled[0] <= 5
    assert all(one.history.newest.names_same(hub.history.newest) for one in publishers)


def test_a_restart_does_not_undo_another_machines_version_but_publishing_again_does():
    members, first = channel_of(1, A)
    members.stop(first)
    second = members.join(*members.followers, publish=B)
    members.run(3)
    members.stop(second)
    resumed = members.join(*members.followers, newest=first.history.newest)
    resumed.history.resume(SIGNER, A)
    members.run(3)
    assert members.newest() == (2, B)
    members.join(members.followers[0], publish=A, newest=first.history.newest)
    members.run(3)
    assert members.newest() == (3, A)


def test_a_newcomer_waits_for_the_peers_that_a_stale_one_names():
    members, publisher = channel_of(2, A)
    stale, fresh = members.followers
    members.world.blocked = lambda *ends: stale.address in ends and newcomer.address not in ends
    newcomer = members.join(stale)
    members.publish(publisher, B)
    while not newcomer.channel.is_settled(members.world.now):
        members.run(0.01)
    assert newcomer.history.newest == fresh.history.newest == publisher.history.newest


def test_a_publisher_that_stays_away_is_called_often_by_one_follower_only():
    members, publisher = channel_of(2, A)
    members.stop(publisher)
    members.run(400)
    calls = []
    Machine(members.world, publisher.address, members.shape)
    members.world.blocked = lambda source, destination: calls.append(destination == publisher.address)
    members.run(120)
    assert 120 - 2 <= sum(calls) <= 120 + 120 / 30 + 2
