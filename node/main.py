"""`slotwise-server`: runs a node, unless the arguments ask for something else."""

import gc
import os
import sys

from slotwise_kit.version import REDIS_VERSION, VERSION

_USAGE = """\
Usage: slotwise-server [FILE] [--directive value ...] [-]
       slotwise-server FILE --sentinel
       slotwise-server --version

FILE is a redis.conf. Flags override it, and - reads more directives from standard input.
Example: slotwise-server --port 7777 --replicaof 127.0.0.1 6379"""


def main() -> None:
    arguments = sys.argv[1:]
    if arguments[:1] in (["-h"], ["--help"]):
        print(_USAGE)
    elif arguments[:1] in (["-v"], ["--version"]):
        print(f"Slotwise server v={VERSION} redis={REDIS_VERSION}")
    elif "--sentinel" in arguments:
        arguments.remove("--sentinel")
        os.execv(sys.executable, [sys.executable, "-m", "sentinel", *arguments])
    else:
        # Housekeeping runs the collector, on young objects alone. Left on, it would slow the imports too.
        gc.disable()
        from node.assembly import run_node

        sys.exit(run_node(arguments))
