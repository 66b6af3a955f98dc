import pytest

from tests.support.waiting import wait_for


@pytest.fixture
def waiter(node):
    """Sends a command on a new connection, and returns that once it is blocked."""

    def block(command):
        before = int(node.info("clients")["blocked_clients"])
        client = node.connect()
        client.send(command)
        wait_for(lambda: int(node.info("clients")["blocked_clients"]) > before)
        return client

    wait_for(lambda: node.info("clients")["blocked_clients"] == "0")
    return block
