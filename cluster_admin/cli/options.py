"""The options that commands share, and the wrapper that turns an async function into a command."""

import functools
import sys
from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path
from typing import Any

import click
import trio

from cluster_admin.cli.output import Output
from cluster_admin.cli.session import Session
from cluster_admin.errors import AdminError
from cluster_admin.execute.executor import DEFAULT_TIMEOUT_S
from cluster_admin.model.address import parse_address, parse_addresses
from cluster_admin.remote.access import Access, Tls
from cluster_admin.remote.peers import REPLY_TIMEOUT_S, Peers
from slotwise_kit.addresses import Address

Callback = Callable[..., Any]
Decorator = Callable[[Callback], Callback]

EXIT_FAILED = 1
EXIT_INTERRUPTED = 130
MAX_TIMEOUT_S = 86_400


def parsed_by(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    """A click type for which text that `parse` refuses is a usage error."""

    @functools.wraps(parse)
    def convert(text: str) -> Any:
        try:
            return parse(text)
        except AdminError as error:
            raise click.BadParameter(str(error)) from None

    return convert


def stacked(*decorators: Decorator) -> Decorator:
    return lambda function: functools.reduce(
        lambda inner, outer: outer(inner), reversed(decorators), function
    )


def shared_option(name: str, text: str, **details: Any) -> Decorator:
    variable = "SLOTWISE_" + name.removeprefix("--").upper().replace("-", "_")
    return click.option(name, help=text, envvar=variable, show_envvar=True, **details)


ADDRESS = parsed_by(parse_address)
ADDRESSES = parsed_by(parse_addresses)
FILE = click.Path(exists=True, dir_okay=False, path_type=Path)

password_option = shared_option("--password", "Password of the nodes. The variable keeps it out of `ps`.")
tls_options = stacked(
    shared_option("--tls", "Connect with TLS. The next three imply it.", is_flag=True),
    shared_option("--cacert", "Certificate of the authority to trust.", type=FILE),
    shared_option("--cert", "Certificate to present.", type=FILE),
    shared_option("--key", "Private key of that certificate.", type=FILE),
)
timeout_option = click.option(
    "--timeout",
    type=click.FloatRange(0, MAX_TIMEOUT_S, min_open=True),
    default=DEFAULT_TIMEOUT_S,
    metavar="SECONDS",
    help=f"Longest wait for any one step.  [default: {DEFAULT_TIMEOUT_S:g}]",
)
nodes_argument = click.argument("addresses", nargs=-1, type=ADDRESS, metavar="[HOST:PORT]...")
_change_options = stacked(
    click.option("--dry-run", is_flag=True, help="Show the plan and change nothing."),
    click.option("--yes", "-y", is_flag=True, help="Do not ask before moving or removing data."),
)
_save_option = shared_option(
    "--save-dir",
    "Where a key's copy is saved before it is dropped for a different one.  [default: here]",
    type=click.Path(file_okay=False, path_type=Path),
)
_session_options = stacked(
    click.option(
        "--cluster", "-c", type=ADDRESSES, metavar="HOST:PORT,...", help="Any nodes of the cluster."
    ),
    shared_option("--sentinels", "The cluster's sentinels.", type=ADDRESSES, metavar="HOST:PORT,..."),
    shared_option("--user", "ACL user on the nodes."),
    password_option,
    shared_option("--sentinel-user", "ACL user on the sentinels."),
    shared_option("--sentinel-password", "Password of the sentinels, if it is not the nodes'."),
    tls_options,
    timeout_option,
    click.option("--json", "as_json", is_flag=True, help="Print one JSON document on standard output."),
)


def take_tls(options: dict[str, Any]) -> Tls | None:
    """Remove the TLS options from a command's options, and return what they say."""
    wanted, *files = (options.pop(name) for name in ("tls", "cacert", "cert", "key"))
    return Tls(*files) if wanted or any(files) else None


def run(output: Output, main: Callable[[], Awaitable[bool | None]]) -> None:
    """Run a command, and exit with the status of its outcome. `main` returns False for a failure."""
    status = EXIT_FAILED
    try:
        status = EXIT_FAILED if trio.run(main) is False else 0
    except* (KeyboardInterrupt, click.Abort):
        output.fail("interrupted; running the same command again finishes the work")
        status = EXIT_INTERRUPTED
    except* BrokenPipeError:
        pass
    except* (AdminError, OSError) as failures:
        error: BaseException = failures
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        output.fail(error)
    sys.exit(status)


def with_session(function: Callable[..., Awaitable[bool | None]]) -> Callback:
    """Add the shared options to a command, and call it with the Session that they describe."""

    @_session_options
    @functools.wraps(function)
    def command(**options: Any) -> None:
        session = _take_session(options)

        async def main() -> bool | None:
            with session.peers:
                return await function(session, **options)

        run(session.output, main)

    return command


# Each of these stands for `with_session` too.
changes_things = stacked(_change_options, with_session)
moves_keys = stacked(_change_options, _save_option, with_session)


def _take_session(options: dict[str, Any]) -> Session:
    tls = take_tls(options)
    access = Access(options.pop("user"), options.pop("password"), tls)
    sentinel_access = Access(
        options.pop("sentinel_user"), options.pop("sentinel_password") or access.password, tls
    )
    nodes: Sequence[Address] = [*options.pop("addresses", ()), *(options.pop("cluster") or ())]
    timeout_s = options.pop("timeout")
    return Session(
        peers=Peers(access, sentinel_access, min(timeout_s, REPLY_TIMEOUT_S)),
        output=Output(options.pop("as_json")),
        named_nodes=nodes,
        named_sentinels=options.pop("sentinels"),
        timeout_s=timeout_s,
        dry_run=options.pop("dry_run", False),
        yes=options.pop("yes", False),
        save_dir=options.pop("save_dir", None) or Path(),
    )
