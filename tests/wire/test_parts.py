"""The replay window and the message channel, each alone."""

from random import Random

import pytest
from p2pfountain.wire.receive_window import WINDOW, ReceiveWindow

from p2pfountain.wire.fields import ProtocolError, unpack_bits
from p2pfountain.wire.reliable import WINDOW as MESSAGE_WINDOW
from p2pfountain.wire.reliable import ReliableMessages


def test_each_number_is_admitted_once_however_they_are_shuffled():
    random, window = Random(1), ReceiveWindow()
    numbers = sorted([*range(30_000)] * 2, key=lambda number: number + random.randrange(WINDOW))
    assert sorted(number for number in numbers if window.admit(number, 1)) == list(range(30_000))


def test_a_leap_forgets_the_past_without_admitting_it():
    window = ReceiveWindow()
    assert window.admit(5, 3)
    assert not window.admit(7, 2)
    assert window.admit(2**32 - 1, 1)
    assert not window.admit(9, 1)


def test_acknowledgements_repeat_each_other():
    window = ReceiveWindow()
    for number in (0, 2, 5):
        window.admit(number, 1)
        window.owe(1.0, 1, 0.01)
        first, bitmap, delay = window.acknowledgement(1.5)
    assert (first, unpack_bits(bitmap), delay) == (0, 0b100101, 500_000)


def test_messages_arrive_once_and_in_order_through_loss():
    random, sender, receiver = Random(2), ReliableMessages(), ReliableMessages()
    sent, got = [random.randbytes(random.choice([5, 40, 900])) for _ in range(2000)], []
    for message in sent:
        sender.send(message)
    lost = []
    while sender.backlog:
        fresh, echoed = sender.take(1150)
        if random.random() < 0.4:
            lost.append(fresh)
        else:
            for numbered in echoed + fresh:
                got += receiver.receive(*numbered)
            sender.confirm(receiver.expected)
        if lost and random.random() < 0.5:
            sender.resend(lost.pop(random.randrange(len(lost))))
    assert got == sent


def test_a_peer_cannot_make_the_channel_hold_more_than_its_window():
    with pytest.raises(ProtocolError):
        ReliableMessages().receive(MESSAGE_WINDOW, b"")
    with pytest.raises(ProtocolError):
        ReliableMessages().confirm(1)
