"""The mDNS questions and answers (RFC 6762), with no socket or clock. zeroconf reads and writes the packets.

Each share is a DNS-SD subtype, so only its holders answer a question.
"""

import math
from collections.abc import Collection, Sequence
from ipaddress import ip_address
from random import Random

from zeroconf import (  # type: ignore[attr-defined]  # its __all__ leaves out the DNS classes
    DNSAddress,
    DNSIncoming,
    DNSOutgoing,
    DNSPointer,
    DNSQuestion,
    DNSRecord,
    DNSService,
    DNSText,
)

from p2pfountain.formats.address import Address
from p2pfountain.node.discovery.method import lan_token
from p2pfountain.node.sockets.udp import lacks_zone
from p2pfountain.runtime.recent import Recent

PORT = 5353
GROUPS = {4: "224.0.0.251", 6: "ff02::fb"}  # by IP version
_SERVICE = "_p2pfountain._udp.local."
_QUERY, _RESPONSE = 0, 0x8400  # the header's flags; a response is authoritative
_A, _PTR, _TXT, _AAAA, _SRV, _ANY = 1, 12, 16, 28, 33, 255
_INTERNET, _CACHE_FLUSH = 1, 0x8000  # the class, and its flag for a record that only we have
_TTL, _LEGACY_TTL = 120, 10  # seconds (sections 10 and 6.7)
_DELAY = 0.02, 0.12  # seconds, so that the holders of a share do not all answer at once (section 6)
_REPEAT_GAP = 1.0  # seconds before the same answer may be sent again (section 6)
_MOST_NAMES = 4096  # that are remembered, of each kind
_MOST_HOLDERS, _MOST_ADDRESSES = 64, 8  # of one share, and of one holder


def _subtype(token: str) -> str:
    return f"_{token}._sub.{_SERVICE}"


def question(share_id: bytes) -> bytes:
    query = DNSOutgoing(_QUERY)
    query.add_question(DNSQuestion(_subtype(lan_token(share_id)), _PTR, _INTERNET))
    return query.packets()[0]


class Zone:
    """The records of one node. `shares` may change at any time, and `label` stands for the machine's name."""

    def __init__(self, shares: Collection[bytes], label: str, port: int) -> None:
        self._shares, self._label, self._port = shares, label, port
        self.server = f"{label}.local."
        self._tokens: dict[bytes, str] = {}
        self._held: set[str] = set()

    def _holds(self, token: str) -> bool:
        if self._tokens.keys() != set(self._shares):
            self._tokens = {share: self._tokens.get(share) or lan_token(share) for share in self._shares}
            self._held = set(self._tokens.values())
        return token in self._held

    def look_up(
        self, asked: DNSQuestion, hosts: Sequence[str], legacy: bool = False
    ) -> tuple[list[DNSRecord], list[DNSRecord]]:
        """The answers and the additional records, on an interface that has the addresses `hosts`."""
        token = asked.key.removeprefix("_")[:32]
        instance = f"{token}-{self._label}.{_SERVICE}"
        if asked.key != self.server and not (asked.key in (_subtype(token), instance) and self._holds(token)):
            return [], []
        unique, ttl = (_INTERNET, _LEGACY_TTL) if legacy else (_INTERNET | _CACHE_FLUSH, _TTL)
        records: list[DNSRecord] = [
            DNSAddress(self.server, _AAAA if ":" in host else _A, unique, ttl, ip_address(host).packed)
            for host in hosts
        ]
        if asked.key != self.server:
            records.append(DNSService(instance, _SRV, unique, ttl, 0, 0, self._port, self.server))
            records.append(DNSText(instance, _TXT, unique, ttl, b"\0"))
        if asked.key == _subtype(token):
            records.append(DNSPointer(asked.key, _PTR, _INTERNET, ttl, instance))
        answers = [
            record for record in records if record.key == asked.key and asked.type in (record.type, _ANY)
        ]
        return answers, [record for record in records if answers and record not in answers]


class Responder:
    """Answers the questions that come by one interface, with its addresses `hosts`."""

    def __init__(self, zone: Zone, hosts: Sequence[str], random: Random) -> None:
        self._zone, self._hosts, self._random = zone, hosts, random
        self._due: dict[DNSQuestion, float] = {}
        self._answered_at = Recent[DNSQuestion, float](_MOST_NAMES)

    def handle(self, now: float, query: DNSIncoming) -> None:
        for asked in query.questions:
            answers, _ = self._zone.look_up(asked, self._hosts)
            if not all(record.suppressed_by(query) for record in answers):  # by what the asker knows already
                allowed_at = self._answered_at.get(asked, -math.inf) + _REPEAT_GAP
                self._due.setdefault(asked, max(now + self._random.uniform(*_DELAY), allowed_at))

    def answer_legacy(self, query: DNSIncoming) -> list[bytes]:
        """What to send straight back to a plain resolver, which asks from another port (section 6.7)."""
        if len(query.questions) != 1:
            return []
        return self._packets(DNSOutgoing(_RESPONSE, False, query.id), query.questions[0], legacy=True)

    def poll(self, now: float) -> list[bytes]:
        """What to send to the group now."""
        packets = []
        for asked in [asked for asked, at in self._due.items() if at <= now]:
            del self._due[asked]
            self._answered_at.put(asked, now)
            packets += self._packets(DNSOutgoing(_RESPONSE), asked, legacy=False)
        return packets

    def deadline(self) -> float:
        return min(self._due.values(), default=math.inf)

    def _packets(self, response: DNSOutgoing, asked: DNSQuestion, legacy: bool) -> list[bytes]:
        answers, additional = self._zone.look_up(asked, self._hosts, legacy)
        if not answers:
            return []
        if legacy:
            response.add_question(asked)
        for record in answers:
            response.add_answer_at_time(record, 0)
        for record in additional:
            response.add_additional_answer(record)
        return response.packets()


class Answers:
    """What others have answered lately. One holder's records may come in several packets, in any order."""

    def __init__(self, own_server: str) -> None:
        self._own_server = own_server
        # Each instance and each address has the time at which it was last heard.
        self._instances = Recent[str, Recent[str, float]](_MOST_NAMES)  # by subtype
        self._services = Recent[str, tuple[str, int]](_MOST_NAMES)  # the server and port, by instance
        self._hosts = Recent[str, Recent[str, float]](_MOST_NAMES)  # by server

    def handle(self, now: float, response: DNSIncoming, interface: int) -> None:
        for record in response.answers():
            if not record.ttl:  # a goodbye
                continue
            if isinstance(record, DNSPointer) and record.key.endswith(_SERVICE):
                _note(self._instances, record.key, record.alias.lower(), now, _MOST_HOLDERS)
            elif isinstance(record, DNSService) and record.key.endswith(_SERVICE):
                self._services.put(record.key, (record.server.lower(), record.port))
            elif isinstance(record, DNSAddress) and len(record.address) in (4, 16):
                host = str(ip_address(record.address))
                zoned = f"{host}%{interface}" if lacks_zone(host) else host
                _note(self._hosts, record.key, zoned, now, _MOST_ADDRESSES)

    def holders(self, share_id: bytes, since: float) -> list[Address]:
        """The addresses of the other nodes that have said, from that time on, that they hold the share."""
        found = []
        for instance in _heard(self._instances, _subtype(lan_token(share_id)), since):
            if (service := self._services.get(instance)) and service[0] != self._own_server:
                found += [(host, service[1]) for host in _heard(self._hosts, service[0], since)]
        return found


def _note(table: Recent[str, Recent[str, float]], name: str, value: str, now: float, most: int) -> None:
    values = table.get(name) or Recent[str, float](most)
    values.put(value, now)
    table.put(name, values)


def _heard(table: Recent[str, Recent[str, float]], name: str, since: float) -> list[str]:
    return [value for value, at in table[name].items() if at >= since] if name in table else []
