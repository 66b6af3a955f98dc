import socket

import pytest

from slotwise_kit.net.reactor import Reactor


@pytest.fixture
def reactor():
    return Reactor()


@pytest.fixture
def pair(reactor):
    ours, peer = socket.socketpair()
    peer.setblocking(False)
    with ours, peer:
        yield reactor.adopt(ours), peer


def arrived(reactor, peer):
    reactor.flush()
    try:
        return peer.recv(100)
    except BlockingIOError:
        return b""


def test_a_reply_waits_for_every_holder_and_later_ones_wait_behind_it(reactor, pair):
    connection, peer = pair
    reactor.gate.set_safe("disk", 0)
    reactor.gate.set_safe("replicas", 0)
    reactor.gate.written = 10
    connection.reveals_data = True
    connection.send(1)
    assert arrived(reactor, peer) == b""
    connection.send(2)
    reactor.gate.set_safe("disk", 10)
    reactor.gate.set_safe("replicas", 9)
    assert arrived(reactor, peer) == b""
    reactor.gate.written = 20
    reactor.gate.set_safe("replicas", 10)
    assert arrived(reactor, peer) == b":1\r\n:2\r\n"


def test_a_reply_that_shows_no_data_does_not_wait(reactor, pair):
    connection, peer = pair
    reactor.gate.set_safe("replicas", 0)
    reactor.gate.written = 10
    connection.send(1)
    assert arrived(reactor, peer) == b":1\r\n"
