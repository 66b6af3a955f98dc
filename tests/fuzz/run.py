"""Coverage-guided fuzzing of the parsers. Needs `pip install atheris`.

    python -m tests.fuzz.run requests -max_total_time=600
    python -m tests.fuzz.run config -max_total_time=600
    python -m tests.fuzz.run rdb -max_total_time=600
    python -m tests.fuzz.run aof -max_total_time=600

Further arguments go to libFuzzer. A failing input is saved in the working folder.
"""

import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["node", "slotwise_kit"]):
    from node.config.directives import Config
    from slotwise_kit.config.syntax import format_line
    from tests.fuzz.properties import check_config, check_requests
    from tests.support.stored_data import aof_seeds, check_aof, check_rdb, rdb_seeds

LIMITS = ["-timeout=20", "-rss_limit_mb=512", "-max_len=1024"]


def request_seeds():
    return [b"*2\r\n$3\r\nGET\r\n$1\r\nk\r\n", b"SET \"a\\x00b\" 'c'\r\n", b"*200000000\r\n$536870912\r\n"]


def config_seeds():
    lines = [
        format_line((directive.name, *words))
        for directive in Config().directives
        for words in directive.file_lines(directive.default)
    ]
    user = "user a on >p %R~k* &c +@read -config|set +select|0 (~x +set) # note\r\n"
    return [*(line.encode() for line in lines), user.encode(), user.encode("utf-16")]


def main():
    targets = {
        "requests": (check_requests, request_seeds),
        "config": (check_config, config_seeds),
        "rdb": (check_rdb, rdb_seeds),
        "aof": (check_aof, aof_seeds),
    }
    if len(sys.argv) < 2 or sys.argv[1] not in targets:
        sys.exit(__doc__)
    check, seeds = targets[sys.argv[1]]
    corpus = Path(tempfile.mkdtemp(prefix="slotwise-corpus-"))
    for number, seed in enumerate(seeds()):
        (corpus / str(number)).write_bytes(seed)
    atheris.Setup([sys.argv[0], str(corpus), *LIMITS, *sys.argv[2:]], check)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
