"""Keeps a node's users in step with its configuration."""

from node.core.node import Node
from slotwise_kit.server.access import load_users
from slotwise_kit.server.permissions import follow_change


def set_up_users(node: Node) -> None:
    """Raises ConfigError."""
    config, access = node.config, node.access

    def apply_settings() -> None:
        access.users.all_channels = config.acl_pubsub_default == "allchannels"
        access.log.resize(config.acllog_max_len)

    def apply_password() -> None:
        access.users.require_password(config.requirepass)
        follow_change(node, access.users.default)

    node.config.follow(apply_settings, "acl-pubsub-default", "acllog-max-len")
    # Going back to the old `requirepass` would not bring back the passwords that ACL SETUSER gave.
    config.watch("requirepass", apply_password, is_final=True)
    node.hooks.on_reset_stats.append(access.log.totals.clear)
    load_users(access.users, config)
