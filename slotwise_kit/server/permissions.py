"""Follows up a change of users: closes the clients that have lost their rights."""

from collections.abc import Collection

from slotwise_kit.acl.user import User
from slotwise_kit.server.client import PATTERN, BaseClient, ClientT
from slotwise_kit.server.server import Server


def close_clients_of(server: Server[ClientT], deleted: Collection[User]) -> None:
    for client in list(server.clients.values()):
        if client.user in deleted:
            # The rest of a running transaction must not go on with the deleted user's rights.
            client.user.apply(b"reset")
            client.close()


def follow_change(server: Server[ClientT], user: User) -> None:
    """Look again at what is checked only once: subscriptions, and the limits on a client before AUTH."""
    for client in [each for each in server.clients.values() if each.user is user]:
        client.set_authenticated(client.authenticated)
        if client.subscribed and not _may_stay_subscribed(client):
            client.close()


def _may_stay_subscribed(client: BaseClient) -> bool:
    return all(
        client.user.may_use_channel(name, kind == PATTERN)
        for kind, names in enumerate(client.subscriptions)
        for name in names
    )
