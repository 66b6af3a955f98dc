"""Sets up users and command names from the configuration, and closes clients that lose their rights."""

from collections.abc import Collection

from node.core.client import PATTERN, Client
from node.core.node import Node
from slotwise_kit.acl.user import User
from slotwise_kit.acl.users import Users
from slotwise_kit.process.log import log
from slotwise_kit.resp.words import to_bytes


def load_users(node: Node) -> None:
    """`requirepass` comes first, so `user` lines and the ACL file override it. Raises ConfigError."""
    config, access = node.config, node.access

    def apply_settings() -> None:
        access.users.all_channels = config.acl_pubsub_default == "allchannels"
        access.log.resize(config.acllog_max_len)

    def apply_password() -> None:
        access.users.require_password(config.requirepass)
        follow_change(node, access.users.default)

    node.configure(apply_settings, "acl-pubsub-default", "acllog-max-len")
    apply_password()
    # Going back to the old `requirepass` would not bring back the passwords that ACL SETUSER gave.
    config.watch("requirepass", apply_password, is_final=True)
    node.hooks.on_reset_stats.append(access.log.totals.clear)
    access.users.declare(config.user_lines)
    if config.aclfile:
        access.users.load_file(config.aclfile)
    default = access.users.default
    if config.requirepass and (
        default.needs_no_password or not default.accepts(to_bytes(config.requirepass))
    ):
        log.warning("requirepass has no effect: the ACL file or a 'user default' line overrides it.")


def users_to_rewrite(node: Node) -> list[list[str]]:
    """The `user` lines that the config file needs.

    A needless `user default` line would silently override a `requirepass` that someone adds later.
    """
    config, users = node.config, node.access.users
    if config.aclfile:
        return []
    implied = Users(users.catalogue)
    implied.require_password(config.requirepass)
    is_declared = any(line.values[0] == "default" for line in config.user_lines)
    needless = [] if is_declared else implied.config_words()
    return [words for words in users.config_words() if words not in needless]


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


def follow_change(node: Node, user: User) -> None:
    """Look again at what is checked only once: subscriptions, and the limits on a client before AUTH."""
    for client in [each for each in node.clients.values() if each.user is user]:
        client.set_authenticated(client.authenticated)
        if client.subscribed and not _may_stay_subscribed(client):
            client.close()


def _may_stay_subscribed(client: Client) -> bool:
    return all(
        client.user.may_use_channel(name, kind == PATTERN)
        for kind, names in enumerate(client.subscriptions)
        for name in names
    )
