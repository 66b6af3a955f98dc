"""The `cluster-admin` program."""

import click

from cluster_admin.cli import changes, moving, queries, shell, top, transfers, up
from slotwise_kit.version import VERSION

COMMANDS = [
    up.up,
    changes.create,
    queries.status,
    queries.check,
    changes.add_node,
    moving.del_node,
    moving.reshard,
    moving.rebalance,
    changes.fix,
    changes.failover,
    changes.set_durability,
    changes.accept_loss,
    queries.call,
    top.top,
    shell.shell,
    transfers.backup,
    transfers.restore,
    transfers.import_,
]


@click.group(
    commands=COMMANDS, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110}
)
@click.version_option(VERSION, prog_name="cluster-admin")
def cli() -> None:
    """Start, form and operate a Slotwise cluster.

    A command that is given no address looks in SLOTWISE_NODES, then for a running compose project,
    then at the ports of `up`. NODE is an address, or the start of a node's ID. A command that was
    interrupted can be run again.
    """


def main() -> None:
    cli(prog_name="cluster-admin")
