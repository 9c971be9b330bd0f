"""The message channel alone."""

from random import Random

import pytest

from p2pfountain.wire.fields import ProtocolError
from p2pfountain.wire.reliable import WINDOW as MESSAGE_WINDOW
from p2pfountain.wire.reliable import ReliableMessages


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
