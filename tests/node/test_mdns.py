"""mDNS questions and answers, with no socket."""

import math
from random import Random

from zeroconf import DNSIncoming, DNSOutgoing, DNSQuestion

from p2pfountain.node.discovery.mdns import Answers, Responder, Zone, question

SHARE = bytes(32)


def responder(hosts=("10.0.0.1",), shares=(SHARE,)):
    return Responder(Zone(shares, "0123456789abcdef", 7000), hosts, Random(1))


def ask(responder, packet=None, now=0.0):
    responder.handle(now, DNSIncoming(packet or question(SHARE)))
    return responder.poll(now + 0.12)


def holders(packets, own="other.local.", since=0.0):
    answers = Answers(own)
    for packet in packets:
        answers.handle(1.0, DNSIncoming(packet), 9)
    return answers.holders(SHARE, since)


def test_an_answer_has_the_addresses_of_its_interface():
    assert holders(ask(responder(["10.0.0.1", "fd00::1"]))) == [("10.0.0.1", 7000), ("fd00::1", 7000)]
    assert holders(ask(responder(["fe80::1"]))) == [("fe80::1%9", 7000)]


def test_our_own_answers_and_old_ones_do_not_count():
    packets = ask(responder())
    assert holders(packets, own="0123456789abcdef.local.") == holders(packets, since=2.0) == []


def test_only_a_share_that_is_held_now_is_answered_for():
    one = responder(shares=(shares := set()))
    assert not ask(one) and one.deadline() == math.inf
    shares.add(SHARE)
    assert ask(one)
    shares.clear()
    assert not ask(one, now=5.0)


def test_a_flood_of_questions_gets_one_answer_a_second():
    one = responder()
    assert sum(len(ask(one, now=step / 100)) for step in range(250)) == 3


def test_each_record_can_be_asked_for_unless_it_is_known():
    for record in DNSIncoming(ask(responder())[0]).answers():
        query = DNSOutgoing(0)
        query.add_question(DNSQuestion(record.name.upper(), record.type, 1))
        assert DNSIncoming(ask(responder(), query.packets()[0])[0]).answers()[0] == record
        knowing = DNSOutgoing(0)
        knowing.add_question(query.questions[0])
        knowing.add_answer_at_time(record, 0)
        assert not ask(responder(), knowing.packets()[0])


def test_a_plain_resolver_gets_its_id_and_question_back():
    query = DNSIncoming(b"\x12\x34" + question(SHARE)[2:])
    answer = DNSIncoming(responder().answer_legacy(query)[0])
    assert (answer.id, answer.questions) == (0x1234, query.questions)
    assert {record.ttl for record in answer.answers()} == {10}


def test_damaged_packets_raise_nothing():
    random, one, answers = Random(2), responder(), Answers("other.local.")
    samples = question(SHARE), ask(responder())[0]
    for step in range(1000):
        packet = bytearray(random.choice(samples))
        for _ in range(random.randint(1, 3)):
            packet[random.randrange(len(packet))] = random.randrange(256)
        if (message := DNSIncoming(bytes(packet[: random.choice([None, None, 70])]))).valid:
            one.handle(step, message)
            one.poll(step)
            one.answer_legacy(message)
            answers.handle(step, message, 1)
            answers.holders(SHARE, 0.0)
