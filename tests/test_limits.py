"""docs/reference/limits.md: its numbers are the code's, and what goes past one is refused."""

import importlib
import re
import subprocess
import sys
from functools import partial
from pathlib import Path
from random import Random

import pytest
from fuzz.network import pieces
from virtual import Swarm, link

from p2pfountain.kernels.packets import CONTROL
from p2pfountain.swarm import messages
from p2pfountain.swarm.peers import neighbours
from p2pfountain.wire import reliable, session
from p2pfountain.wire.closing import CloseReason
from p2pfountain.wire.fields import ProtocolError, pack
from p2pfountain.wire.handshake import noise, table
from p2pfountain.wire.handshake.hello import Caller

TABLE = [
    [cell.strip() for cell in line.strip("|").split("|")]
    for line in (Path(__file__).parents[1] / "docs/reference/limits.md").read_text().splitlines()
    if re.match(r"\| (?!what \|)", line)
]


@pytest.mark.parametrize(("constant", "value"), [(row[-1].strip("`"), row[1]) for row in TABLE])
def test_a_documented_limit_is_the_constant(constant, value):
    module, _, name = constant.rpartition(".")
    number = int(value.removesuffix(" MiB").replace(",", "")) << (20 if value.endswith("MiB") else 0)
    assert getattr(importlib.import_module(f"p2pfountain.{module}"), name) == number


CAPPED = """
import resource
resource.setrlimit(resource.RLIMIT_AS, ({mib} << 20,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
from p2pfountain.formats.entries import *
from p2pfountain.formats.head import *
from p2pfountain.formats.link import *
from p2pfountain.formats.manifest import *

def manifest(*values, tail=b""):
    Manifest.decode(pack_scalars([1, "online", 1, BLOCK_SIZE, *values]) + tail)

def head(*values):
    Head.decode(encoded := pack_scalars([1, *values]), id_of(encoded))

def folders(depth, name):
    return [value for level in range(depth) for value in (level, name, 2, 0)]

def files(depth, count):
    return [value for number in range(count) for value in (depth, b"%06d" % number, 0, 0)]

try:
    {call}
except InputError as error:
    print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
@pytest.mark.parametrize(
    ("call", "mib", "cause"),
    [
        ("head(MAX_MANIFEST_SIZE + 1, bytes(800))", 128, "larger than the limit"),
        ("head(1 << 63, b'')", 128, "larger than the limit"),
        ("Manifest.decode(bytes(MAX_MANIFEST_SIZE + 1))", 220, "larger than the limit"),
        ("manifest(MAX_ENTRIES + 1)", 128, "4,000,001 entries"),
        ("manifest(MAX_ENTRIES)", 128, "cut short"),
        ("manifest(None, MAX_SEGMENTS + 1)", 128, "2,000,001 segments"),
        ("manifest(None, 1, SEGMENT_SIZE + 1, bytes(32))", 128, "length of a segment"),
        ("manifest(257, *folders(257, b'a'), 0)", 128, "nesting"),
        ("manifest(1, *folders(1, b'a' * 4096), 0)", 128, "length of paths"),
        ("manifest(200_001, *folders(1, b'a' * 4000), *files(1, 200_000), 0)", 800, "length of paths"),
        (r"manifest(tail=b'\xdd\xff\xff\xff\xff')", 128, "malformed"),
        (r"manifest(tail=b'\x91' * 1_000_000)", 128, "malformed"),
        (r"manifest(1, 0, tail=b'\xc6\xff\xff\xff\xff')", 128, "manifest"),
        ("Link.parse('p2pfountain:' + 'a/' * 1_000_000)", 128, "longer than"),
        ("read_link('/dev/zero')", 128, "too large"),
    ],
)
def test_a_share_past_a_limit_is_refused_under_a_cap_on_memory_and_time(call, mib, cause):
    script = CAPPED.format(call=call, mib=mib)
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=120)
    assert (run.returncode, run.stderr) == (0, "")
    assert cause in run.stdout


class Callers:
    """Link holders that call one seeder, each with an identity and an address of its own."""

    def __init__(self):
        self.seeder, self._count = Swarm(1000).seeder(link()), 0
        self.endpoint = self.seeder.host.endpoint

    def greet(self, now=0.0, **greeting):
        """What confirms the session, if there was a welcome."""
        self._count += 1
        random, host, route = Random(self._count), self.seeder.host, session.Route(("10.7.7.7", self._count))
        profile = self.endpoint.handshakes.profile._replace(identity=noise.KeyPair.of(random.randbytes(32)))
        caller = Caller(profile, self.seeder.share.keys, 1, greeting, random)

        def deliver(packet):
            host.handle(now, route, packet)
            self.endpoint.dispatch(now)

        deliver(caller.hello)
        for _, welcome in list(self.endpoint.handshakes.poll(now)):
            terms = caller.finish(welcome)
            packet = terms.send_key.seal(CONTROL, terms.their_index, 0, pack({}))
            return partial(deliver, packet)
        return None


def test_handshakes_past_the_rate_wait_for_the_next_second(monkeypatch):
    monkeypatch.setattr(table, "HANDSHAKES_A_SECOND", 20)
    callers = Callers()
    assert [sum(bool(callers.greet(now)) for _ in range(30)) for now in (0.0, 0.9, 1.0)] == [20, 0, 20]


def test_callers_of_one_share_do_not_use_up_the_handshakes_of_another(monkeypatch):
    monkeypatch.setattr(table, "HANDSHAKES_A_SECOND", 20)
    callers, other = Callers(), pieces(1, 100)
    assert sum(bool(callers.greet()) for _ in range(30)) == 20
    callers.seeder.share = callers.seeder.host.seed(other.head, other.encoded, other.manifest, other)
    assert sum(bool(callers.greet()) for _ in range(30)) == table.RESERVED_HANDSHAKES


def test_unconfirmed_handshakes_are_forgotten(monkeypatch):
    monkeypatch.setattr(table, "_MOST_ANSWERED", 5)
    monkeypatch.setattr(table, "_REMEMBERED_HELLOS", 9)
    callers = Callers()
    for confirm in [callers.greet() for _ in range(30)]:
        confirm()
    assert (len(callers.endpoint.sessions), len(callers.endpoint.handshakes._hellos)) == (5, 9)


@pytest.mark.parametrize(
    ("module", "limit", "alone", "peers"),
    [(table, "MOST_SESSIONS", False, 4), (neighbours, "MOST_PEERS", True, 10)],
)
def test_callers_welcomed_together_do_not_pass_a_limit(monkeypatch, module, limit, alone, peers):
    monkeypatch.setattr(neighbours, "_SEEDER_PEERS", 4)
    monkeypatch.setattr(module, limit, 10)
    callers = Callers()
    for confirm in [callers.greet(alone=alone) for _ in range(30)]:
        confirm()
    assert (len(callers.endpoint.sessions), len(callers.seeder.share.peers)) == (10, peers)
    assert callers.greet(alone=alone) is None
    list(callers.seeder.host.poll(0.0))
    list(callers.seeder.host.poll(60.0))
    assert callers.greet(60.0)


@pytest.fixture
def peer():
    """A peer as a seeder of 100 segments sees it. Nothing is polled, so all that it asks stays owed."""
    callers, source = Callers(), pieces(100, 100)
    host = callers.seeder.host
    callers.seeder.share = host.seed(source.head, source.encoded, source.manifest, source)
    callers.greet()()
    (connection,) = callers.seeder.share.connections.values()
    connection.host, connection.share = host, callers.seeder.share
    return connection


def test_credit_past_the_limits_is_declined(peer, monkeypatch):
    monkeypatch.setattr(peer.share.super_seeding, "grant", lambda now, peer, segment, count: count)
    for segment in [*range(100)] * 2:
        peer.on_message(0.0, messages.credit(segment, (1 << 64) - 1))
    assert peer.upload.outstanding() == messages.MAX_CREDITED * messages.MAX_CREDIT


def test_offers_requests_and_audits_past_the_limits_are_ignored(peer):
    for stream in range(1, 2000):
        peer.on_message(0.0, messages.request(1, stream, 1))
        peer.on_message(0.0, messages.audit(1, stream, stream, 1))
        peer.source.add_offer(1, None, stream, 1)
    assert len(peer.upload._named) == len(peer.source.offers[1]) == messages.MAX_OFFERS
    assert len(peer._auditor._audits) == messages.MAX_AUDITS
    assert len(peer.host.runtime.jobs) == 1


def test_a_peer_that_confirms_nothing_is_dropped(peer):
    for _ in range(session._MOST_BACKLOG + messages.MAX_CREDIT):
        peer.on_message(0.0, messages.credit(1, 1 << 40))
        if peer.session.closed:
            break
    assert peer.session.closed.reason is CloseReason.TOO_SLOW


@pytest.mark.parametrize(("number", "size"), [(reliable.WINDOW, 1), (0, reliable.MAX_MESSAGE + 1)])
def test_a_message_too_far_ahead_or_too_long_is_refused(number, size):
    assert reliable.ReliableMessages().receive(reliable.WINDOW - 1, bytes(reliable.MAX_MESSAGE)) == []
    with pytest.raises(ProtocolError):
        reliable.ReliableMessages().receive(number, bytes(size))
