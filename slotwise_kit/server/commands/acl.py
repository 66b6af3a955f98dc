"""ACL."""

from collections.abc import Callable

from slotwise_kit.acl.selector import CATEGORIES
from slotwise_kit.acl.users import generate_password
from slotwise_kit.config.syntax import ConfigError
from slotwise_kit.process.files import replace_file
from slotwise_kit.process.log import describe, log
from slotwise_kit.resp.replies import OK, CommandError, Reply
from slotwise_kit.resp.words import to_text
from slotwise_kit.server.access import request_for
from slotwise_kit.server.arguments import subcommand_syntax_error
from slotwise_kit.server.command import NO_AUTH
from slotwise_kit.server.commands.table import Call, Handler, command
from slotwise_kit.server.declarations import ON_ALL_NODES, OPERATOR, UNSCRIPTED, secrets_from
from slotwise_kit.server.permissions import close_clients_of, follow_change


def _acl(
    name: str, arity: int, usage: str = "", flags: int = OPERATOR, tips: str = "", is_secret: bool = False
) -> Callable[[Handler], Handler]:
    secrets = secrets_from(2) if is_secret else None
    return command(
        f"ACL {name}", arity=arity, flags=flags, group="server", usage=usage, tips=tips, secrets=secrets
    )


@_acl("WHOAMI", 2, flags=UNSCRIPTED)
def acl_whoami(call: Call, args: list[bytes]) -> Reply:
    """Name this connection's user."""
    return call.client.user.name


@_acl("USERS", 2)
def acl_users(call: Call, args: list[bytes]) -> Reply:
    """Name all users."""
    return [user.name for user in call.server.users.in_order()]


@_acl("LIST", 2)
def acl_list(call: Call, args: list[bytes]) -> Reply:
    """Give each user as a line of the ACL file."""
    return [user.declaration() for user in call.server.users.in_order()]


@_acl("GETUSER", 3, "<username>", is_secret=True)
def acl_getuser(call: Call, args: list[bytes]) -> Reply:
    """Describe one user."""
    user = call.server.users.by_name.get(args[2])
    return None if user is None else user.describe()


@_acl("SETUSER", -3, "<username> [<rule> ...]", tips=ON_ALL_NODES, is_secret=True)
def acl_setuser(call: Call, args: list[bytes]) -> Reply:
    """Create a user, or change one by further rules."""
    follow_change(call.server, call.server.users.set_user(args[2], args[3:]))
    return OK


@_acl("DELUSER", -3, "<username> [<username> ...]", tips=ON_ALL_NODES, is_secret=True)
def acl_deluser(call: Call, args: list[bytes]) -> Reply:
    """Delete users, and close their connections."""
    deleted = call.server.users.delete(args[2:])
    close_clients_of(call.server, set(deleted))
    return len(deleted)


@_acl("CAT", -2, "[<category>]", flags=UNSCRIPTED)
def acl_cat(call: Call, args: list[bytes]) -> Reply:
    """List the categories, or the commands in one."""
    _check_one_option(args)
    return call.server.users.commands_in(args[2]) if len(args) == 3 else CATEGORIES


@_acl("GENPASS", -2, "[<bits>]", flags=UNSCRIPTED)
def acl_genpass(call: Call, args: list[bytes]) -> Reply:
    """Make a random password, of 256 bits unless told otherwise."""
    _check_one_option(args)
    return generate_password(args[2:])


@_acl("LOG", -2, "[<count> | RESET]")
def acl_log(call: Call, args: list[bytes]) -> Reply:
    """Show the latest refusals, or forget them."""
    _check_one_option(args)
    return call.server.access.log.answer(args[2:])


@_acl("DRYRUN", -4, "<username> <command> [<arg> ...]")
def acl_dryrun(call: Call, args: list[bytes]) -> Reply:
    """Say whether a user could run a command, without running it."""
    user, request = call.server.users.by_name.get(args[2]), args[3:]
    if user is None:
        raise CommandError(f"ERR User '{to_text(args[2])}' not found")
    tried = call.server.lookup(request)
    if tried is None:
        raise CommandError(f"ERR Command '{to_text(request[0])}' not found")
    if not tried.accepts(len(request)):
        raise CommandError(f"ERR wrong number of arguments for '{tried.name}' command")
    denial = None if tried.flags & NO_AUTH else user.denial(request_for(tried, request))
    return OK if denial is None else denial.explain(user.name, names_subject=True)


@_acl("LOAD", 2)
def acl_load(call: Call, args: list[bytes]) -> Reply:
    """Replace all users by those in the ACL file."""
    users = call.server.users
    try:
        former = users.load_file(_acl_file(call))
    except ConfigError as error:
        raise CommandError(
            f"ERR {error}. No change to the previously active ACL rules was performed"
        ) from None
    close_clients_of(call.server, set(former))
    follow_change(call.server, users.default)
    return OK


@_acl("SAVE", 2, tips=ON_ALL_NODES)
def acl_save(call: Call, args: list[bytes]) -> Reply:
    """Write all users to the ACL file."""
    try:
        replace_file(_acl_file(call), call.server.users.file_content())
    except OSError as error:
        log.warning("ACL SAVE failed: %s", error)
        raise CommandError(f"ERR There was an error trying to save the ACLs: {describe(error)}") from None
    return OK


def _acl_file(call: Call) -> str:
    if not call.server.settings.aclfile:
        raise CommandError(
            "ERR This Redis instance is not configured to use an ACL file. Without the aclfile directive, "
            "CONFIG REWRITE stores the users in the config file."
        )
    return call.server.settings.aclfile


def _check_one_option(args: list[bytes]) -> None:
    if len(args) > 3:
        raise subcommand_syntax_error(args)
