"""The ACL command, over the same model of users as a node's."""

from collections.abc import Collection
from typing import Final

from sentinel.commands.client import Client, permission_needed
from sentinel.commands.connection import disconnect
from sentinel.commands.table import COMMANDS, command, container, find
from slotwise_kit.acl.selector import CATEGORIES
from slotwise_kit.acl.user import User
from slotwise_kit.acl.users import generate_password
from slotwise_kit.config.syntax import ConfigError
from slotwise_kit.process.files import replace_file
from slotwise_kit.process.log import describe
from slotwise_kit.resp.replies import OK, CommandError, Reply
from slotwise_kit.resp.words import to_bytes

_SLOW: Final = ("slow",)

container("acl", "Manage users and their permissions.")


def _raw(args: list[str]) -> list[bytes]:
    return [to_bytes(word) for word in args]


def _enforce(client: Client, removed: Collection[User] = ()) -> None:
    """Close the connections of removed users, and the subscriptions that are no longer allowed."""

    def has_lost_access(other: Client) -> bool:
        held = [(name, False) for name in other.channels] + [(name, True) for name in other.patterns]
        is_allowed = all(other.user.may_use_channel(to_bytes(name), is_pattern) for name, is_pattern in held)
        return other.user in removed or not is_allowed

    disconnect(client, filter(has_lost_access, client.clients.by_id.values()))


def _acl_file(client: Client) -> str:
    if not client.service.options.aclfile:
        raise CommandError("ERR This Redis instance is not configured to use an ACL file.")
    return client.service.options.aclfile


@command("acl|setuser", -3, usage="<username> [<rule> ...]")
def acl_setuser(client: Client, args: list[str]) -> Reply:
    """Create a user, or change one."""
    client.service.users.set_user(to_bytes(args[0]), _raw(args[1:]))
    _enforce(client)
    return OK


@command("acl|deluser", -3, usage="<username> [<username> ...]")
def acl_deluser(client: Client, args: list[str]) -> Reply:
    """Delete users, and close their connections."""
    removed = client.service.users.delete(_raw(args))
    _enforce(client, removed)
    return len(removed)


@command("acl|getuser", 3, usage="<username>")
def acl_getuser(client: Client, args: list[str]) -> Reply:
    """Describe a user."""
    user = client.service.users.by_name.get(to_bytes(args[0]))
    return None if user is None else user.describe()


@command("acl|list", 2)
def acl_list(client: Client, args: list[str]) -> Reply:
    """List the users with their rules."""
    return [user.declaration() for user in client.service.users.in_order()]


@command("acl|users", 2)
def acl_users(client: Client, args: list[str]) -> Reply:
    """List the users' names."""
    return [user.name for user in client.service.users.in_order()]


@command("acl|whoami", 2, _SLOW)
def acl_whoami(client: Client, args: list[str]) -> Reply:
    """Return the name of this connection's user."""
    return client.user.name


@command("acl|cat", -2, _SLOW, "[<category>]")
def acl_cat(client: Client, args: list[str]) -> Reply:
    """List the categories, or the commands in one."""
    return client.service.users.commands_in(to_bytes(args[0])) if args else CATEGORIES


@command("acl|genpass", -2, _SLOW, "[<bits>]")
def acl_genpass(client: Client, args: list[str]) -> Reply:
    """Make a random password."""
    return generate_password(_raw(args))


@command("acl|log", -2, usage="[<count> | RESET]")
def acl_log(client: Client, args: list[str]) -> Reply:
    """List the recent refusals, or forget them."""
    return client.service.access_log.answer(_raw(args))


@command("acl|dryrun", -4, usage="<username> <command> [<arg> ...]")
def acl_dryrun(client: Client, args: list[str]) -> Reply:
    """Say whether a user may run a command."""
    user = client.service.users.by_name.get(to_bytes(args[0]))
    if user is None:
        raise CommandError(f"ERR User '{args[0]}' not found")
    if args[1].lower() not in COMMANDS:
        raise CommandError(f"ERR Command '{args[1]}' not found")
    denial = user.denial(permission_needed(*find(COMMANDS, args[1:])))
    return OK if denial is None else denial.explain(user.name, names_subject=True)


@command("acl|load", 2)
def acl_load(client: Client, args: list[str]) -> Reply:
    """Replace the users by those in the ACL file."""
    try:
        _enforce(client, client.service.users.load_file(_acl_file(client)))
    except ConfigError as error:
        raise CommandError(f"ERR {error}") from None
    return OK


@command("acl|save", 2)
def acl_save(client: Client, args: list[str]) -> Reply:
    """Write the users to the ACL file."""
    try:
        replace_file(_acl_file(client), client.service.users.file_content())
    except OSError as error:
        raise CommandError(f"ERR There was an error trying to save the ACLs: {describe(error)}") from None
    return OK
