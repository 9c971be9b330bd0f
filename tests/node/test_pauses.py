"""A process that is frozen, or a machine that sleeps, on real sockets and a virtual clock."""

from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import trio

from p2pfountain import Node
from p2pfountain.errors import NoProgressError
from p2pfountain.formats.link import Link
from p2pfountain.node import driver, pauses
from p2pfountain.node.operation import despite_pauses, open_operation
from p2pfountain.node.sockets.udp import bind
from p2pfountain.wire.handshake.hello import ShareKeys

HERE = "127.0.0.1:0"


@pytest.fixture
def machine(monkeypatch, autojump_clock):
    """Its `freeze` moves both clocks on, and its `sleep` only the time of day."""
    slept = 0.0

    def sleep(seconds):
        nonlocal slept
        slept += seconds

    now = autojump_clock.current_time
    clocks = SimpleNamespace(time=lambda: now() + slept, monotonic=now, thread_time=now)
    monkeypatch.setattr(pauses, "time", clocks)
    monkeypatch.setattr(driver, "time", clocks)
    return SimpleNamespace(freeze=autojump_clock.jump, sleep=sleep)


@pytest.mark.parametrize("scattered", [False, True], ids=["seeded", "scattered"])
@pytest.mark.parametrize(
    ("how", "seconds", "left"), [("freeze", 5, 1), ("freeze", 600, 7), ("sleep", 600, 14)]
)
async def test_a_pause_does_not_count_towards_the_timeout(
    machine, autojump_clock, tmp_path, scattered, how, seconds, left
):
    def on_progress(_):
        # The clock jumps on while the fetch's end waits for a thread, so its last look is what counts.
        looked_at.append(trio.current_time())
        started.set()

    async def fetch(link):
        with pytest.raises(NoProgressError):
            await node.fetch(link, tmp_path / "copy", timeout=2, progress=on_progress)

    with bind("127.0.0.1", 0) as silent:
        started, looked_at = trio.Event(), []
        async with Node(HERE) as node:
            async with trio.open_nursery() as nursery:
                peers = (f"127.0.0.1:{silent.getsockname()[1]}",)
                nursery.start_soon(fetch, Link(bytes(32), "name", peers, scattered=scattered))
                await started.wait()
                await trio.sleep(1)
                getattr(machine, how)(seconds)
                woke_at = trio.current_time()
            assert looked_at[-1] - woke_at == pytest.approx(left, abs=0.35)


async def test_the_time_of_day_is_right_after_sleep(machine, autojump_clock):
    async with Node(HERE) as node:
        machine.sleep(1000)
        node._driver.flush()
        assert node._driver.host.endpoint.commons.uplink.clock_offset == pytest.approx(1000)


@pytest.mark.parametrize("peer_forgets", [False, True])
async def test_an_operation_starts_again_if_a_pause_cost_it_a_session(
    machine, autojump_clock, caplog, peer_forgets
):
    attempts = []

    async def task(pool):
        attempts.append(remote := await pool.connect(address))
        await pool.tasks.sleep(1)
        if len(attempts) == 1:
            paused.set()
            await pool.tasks.sleep(605)
        return remote.alive

    async def attempt():
        async with open_operation(client._driver, share, 60) as running:
            return await running.run(task(running.pool))

    async def pause():
        await paused.wait()
        if peer_forgets:
            for index in list(sessions := peer._driver.host.endpoint.sessions):
                peer._driver.host.endpoint.engine.close(index)
                del sessions[index]
        machine.freeze(600)

    paused, share = trio.Event(), bytes(32)
    async with Node(HERE) as peer, Node(HERE) as client, trio.open_nursery() as nursery:
        address = peer._driver.udp.address
        peer._driver.host.endpoint.handshakes.add(Mock(keys=ShareKeys.of(share), greeting=lambda theirs: {}))
        nursery.start_soon(pause)
        assert await despite_pauses(attempt)
    assert len(attempts) == 1 + peer_forgets
    assert ["frozen or asleep for about" in message for message in caplog.messages] == [True] * peer_forgets
