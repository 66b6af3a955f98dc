import pytest
from click.testing import CliRunner

from node.check import main
from tests.support.datasets import AOF, last_increment
from tests.support.rdb_samples import VALUES, rdb_file, record
from tests.support.resp import pack

SNAPSHOT = rdb_file(b"\xfa\4note\3a\nb", record(b"s", VALUES["string"]), record(b"h", VALUES["hash"]))
WRITE = pack("INCR n")


def check(*arguments):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    return result.exit_code, result.output


def make_aof(folder, *increments):
    (folder / "a.1.base.rdb").write_bytes(SNAPSHOT)
    lines = ["file a.1.base.rdb seq 1 type b\n"]
    for number, data in enumerate(increments, 1):
        (folder / f"a.{number}.incr.aof").write_bytes(data)
        lines.append(f"file a.{number}.incr.aof seq {number} type i\n")
    (folder / "a.manifest").write_text("".join(lines))


def test_a_sound_snapshot_is_described(tmp_path):
    (tmp_path / "dump.rdb").write_bytes(SNAPSHOT)
    status, output = check(tmp_path / "dump.rdb")
    assert status == 0
    assert "keys: 2, hash: 1, string: 1" in output
    assert "note: a\\x0ab" in output


@pytest.mark.parametrize(("data", "fault"), [(SNAPSHOT[:-40], 'in key "h"'), (b"?" + SNAPSHOT, "signature")])
def test_a_damaged_snapshot_is_reported_and_never_cut(tmp_path, data, fault):
    (tmp_path / "dump.rdb").write_bytes(data)
    status, output = check(tmp_path / "dump.rdb", "--fix")
    assert (status, (tmp_path / "dump.rdb").read_bytes()) == (1, data)
    assert fault in output


@pytest.mark.parametrize("fault", [WRITE[:-1], b"junk" + WRITE, pack("MULTI") + WRITE, bytes(9)], ids=repr)
@pytest.mark.parametrize("target", [".", "a.manifest", "a.2.incr.aof"])
def test_fix_cuts_at_the_first_fault_and_keeps_the_rest(tmp_path, target, fault):
    make_aof(tmp_path, WRITE, WRITE + fault)
    status, output = check(tmp_path / target)
    assert status == 1
    assert f"offset {len(WRITE)}" in output
    assert check(tmp_path / target, "--fix")[0] == 0
    assert (tmp_path / "a.2.incr.aof").read_bytes() == WRITE
    assert (tmp_path / "a.2.incr.aof.trimmed-1").read_bytes() == fault
    assert check(tmp_path / target)[0] == 0


@pytest.mark.parametrize("target", ["a.manifest", "a.1.incr.aof"])
def test_a_file_that_later_ones_build_on_is_not_cut(tmp_path, target):
    make_aof(tmp_path, WRITE[:-1], WRITE)
    assert check(tmp_path / target, "--fix")[0] == 1
    assert (tmp_path / "a.1.incr.aof").read_bytes() == WRITE[:-1]


def test_writes_after_a_time_can_be_cut(tmp_path):
    early = b"#TS:100\r\n" + WRITE
    make_aof(tmp_path, early + b"#TS:101\r\n" + pack("FLUSHALL"))
    assert check(tmp_path, "--truncate-to-timestamp", 99)[0] == 1
    assert check(tmp_path, "--truncate-to-timestamp", 100)[0] == 0
    assert (tmp_path / "a.1.incr.aof").read_bytes() == early


def test_the_aof_of_a_running_node_can_be_checked_but_not_fixed(servers):
    server = servers.start(*AOF)
    server.call("SET k v")
    assert check(last_increment(server).parent)[0] == 0
    status, output = check(last_increment(server), "--fix")
    assert status == 1
    assert "a running node" in output
