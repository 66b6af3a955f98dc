"""Sets up users and command names from the configuration, and closes clients that lose their rights."""

from collections.abc import Collection

from node.core.client import PATTERN, Client
from node.core.node import Node
from node.net.log import log
from node.wire.acl.user import User
from node.wire.words import to_bytes


def load_users(node: Node) -> None:
    """`requirepass` comes first, so `user` lines and the ACL file override it. Raises ConfigError."""
    config, access = node.config, node.access

    def apply_settings() -> None:
        access.users.all_channels = config.acl_pubsub_default == "allchannels"
        access.log.resize(config.acllog_max_len)

    node.configure(apply_settings, "acl-pubsub-default", "acllog-max-len")
    node.configure(lambda: access.users.require_password(config.requirepass), "requirepass")
    node.hooks.on_reset_stats.append(access.log.totals.clear)
    access.users.declare(config.user_lines)
    if config.aclfile:
        access.users.load_file(config.aclfile)
        if config.requirepass and not access.users.default.accepts(to_bytes(config.requirepass)):
            log.warning("requirepass has no effect: the ACL file decides how the default user logs in.")


def rename_commands(node: Node) -> None:
    """Apply `rename-command`. An empty name removes the command. Raises ConfigError."""
    offered = node.offered_commands
    for line in node.config.rename_lines:
        old_name, new_name = (to_bytes(value).lower() for value in line.values)
        if old_name not in offered:
            raise line.error("No such command in rename-command")
        command = offered.pop(old_name)
        if new_name in offered:
            raise line.error("Target command name already exists")
        if new_name:
            offered[new_name] = command


def close_clients_of(node: Node, deleted: Collection[User]) -> None:
    for client in list(node.clients.values()):
        if client.user in deleted:
            # The rest of a running transaction must not go on with the deleted user's rights.
            client.user.apply(b"reset")
            client.close()


def close_forbidden_subscribers(node: Node, user: User) -> None:
    """A subscription is checked only when it is made, so a change of rules must look for those it forbids."""
    for client in list(node.clients.values()):
        if client.user is user and client.subscribed and not _may_stay_subscribed(client):
            client.close()


def _may_stay_subscribed(client: Client) -> bool:
    return all(
        client.user.may_use_channel(name, kind == PATTERN)
        for kind, names in enumerate(client.subscriptions)
        for name in names
    )
