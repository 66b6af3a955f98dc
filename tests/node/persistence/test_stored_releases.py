"""Every release must open what earlier ones wrote. Folders in tests/fixtures/data are never changed.

To add the current release's: python -m tests.node.persistence.test_stored_releases
"""

import shutil
import tempfile
from pathlib import Path

import pytest

from slotwise_kit.version import VERSION
from tests.support.datasets import AOF, DEBUG, contents, copy_data, fill, wait_for_children
from tests.support.servers import Servers

RELEASES = Path(__file__).parents[2] / "fixtures" / "data"


@pytest.mark.parametrize("folder", sorted(RELEASES.glob("*/*/")), ids=lambda path: "/".join(path.parts[-2:]))
def test_a_stored_folder_opens_with_its_data(servers, folder):
    server = servers.prepare(*DEBUG, *(AOF if (folder / "appendonlydir").exists() else ()))
    copy_data(folder, server)
    assert repr(contents(server.start())) == (folder.parent / "contents.txt").read_text().strip()


def test_there_are_stored_folders():
    assert {path.name for path in RELEASES.glob("*/*/")} >= {"rdb", "aof-log", "aof-rewritten"}


def store_this_release():
    target = RELEASES / VERSION
    (target / "rdb").mkdir(parents=True)
    with tempfile.TemporaryDirectory() as scratch, Servers(Path(scratch)) as servers:
        server = servers.start(*AOF, *DEBUG)
        fill(server, size=160)
        (target / "contents.txt").write_text(f"{contents(server)!r}\n")
        unlocked = shutil.ignore_patterns("*.lock")
        shutil.copytree(server.folder / "appendonlydir", target / "aof-log/appendonlydir", ignore=unlocked)
        server.call("BGREWRITEAOF")
        wait_for_children(server)
        server.call("SET number -12345")
        shutil.copytree(
            server.folder / "appendonlydir", target / "aof-rewritten/appendonlydir", ignore=unlocked
        )
        server.call("SAVE")
        shutil.copy(server.folder / "dump.rdb", target / "rdb")


if __name__ == "__main__":
    store_this_release()
