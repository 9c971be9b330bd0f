"""Sessions and calls across a pause of one end, or of both."""

import pytest
from virtual import Swarm, link

from p2pfountain.wire.pause import Pause


def begun(seconds=0.3):
    swarm = Swarm(300_000)
    seeder, fetcher = swarm.seeder(link(2)), swarm.fetcher(link(2))
    swarm.run(seconds)
    return swarm, seeder, fetcher


def sessions(machine):
    return list(machine.host.endpoint.sessions.values())


def freeze(swarm, machines, seconds):
    """What is sent to them meanwhile waits in their sockets."""
    for machine in machines:
        machine.alive = False
    swarm.run(seconds)
    for machine in machines:
        machine.alive, machine._poll_at = True, float("inf")
        machine.host.endpoint.on_pause(swarm.world.now, Pause(seconds, 0.0))
        machine.wake()


def test_ends_that_were_frozen_together_keep_their_session():
    swarm, seeder, fetcher = begun()
    [session] = sessions(fetcher)
    freeze(swarm, [seeder, fetcher], 600)
    swarm.run(0.3)
    assert session.closed is None and session.doubt is None
    swarm.finish(3)


def test_packets_that_waited_do_not_keep_a_lost_session_alive():
    swarm, seeder, fetcher = begun()
    [session] = sessions(fetcher)
    swarm.world.at(swarm.world.now + 10, setattr, swarm.world, "blocked", lambda *ends: True)  # its farewell
    freeze(swarm, [fetcher], 600)
    swarm.world.blocked = None
    assert not sessions(seeder)
    swarm.run(3.5)
    assert session.closed and session.doubt
    swarm.finish(3)


@pytest.mark.parametrize("seconds", [5, 600])
def test_a_pause_in_a_call_is_no_part_of_the_round_trip(seconds):
    swarm, _, fetcher = begun(0.01)
    freeze(swarm, [fetcher], seconds)
    swarm.run(0.1)
    assert sessions(fetcher)[0].rtt < 0.1


def test_a_new_time_of_day_reaches_open_sessions():
    _, seeder, _ = begun()
    seeder.host.endpoint.set_clock_offset(1000.0)
    assert sessions(seeder)[0].sent_packets.controller.clock_offset == 1000.0
