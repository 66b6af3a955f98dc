"""notification-script and client-reconfig-script."""

import json
import sys

from tests.faults.detection import quick_sentinels
from tests.support.ports import reserve_ports
from tests.support.sentinels import NAME, start_replicated, start_sentinels, watch
from tests.support.waiting import wait_for


def write_script(path, exit_status=0):
    path.write_text(
        f"#!{sys.executable} -S\nimport json, sys\n"
        "print(json.dumps(sys.argv[1:]), file=open(sys.argv[0] + '.calls', 'a'), flush=True)\n"
        f"sys.exit({exit_status})"
    )
    path.chmod(0o755)
    calls = path.with_suffix(".calls")
    calls.touch()
    return lambda: [json.loads(line) for line in calls.read_text().splitlines()]


def test_scripts_get_events_as_arguments_that_no_shell_has_read(servers, tmp_path):
    primary, replica = start_replicated(servers, "valkey")
    (sentinel,) = start_sentinels(servers, ["slotwise"], "sentinel deny-scripts-reconfig no")
    notified, reconfigured = write_script(tmp_path / "notify"), write_script(tmp_path / "reconfigure")
    name = "$(id);`id`"
    scripts = ("notification-script", tmp_path / "notify", "client-reconfig-script", tmp_path / "reconfigure")
    watch([sentinel], primary, 1, name, settings=scripts)
    primary.kill()
    addresses = ["127.0.0.1", str(primary.port), "127.0.0.1", str(replica.port)]
    with quick_sentinels([sentinel], name):
        assert wait_for(reconfigured) == [[name, "leader", "start", *addresses]]
    wait_for(lambda: ["+switch-master", " ".join([name, *addresses])] in notified())


def test_a_script_that_exits_with_1_is_tried_ten_times(servers, tmp_path):
    (sentinel,) = start_sentinels(servers, ["slotwise"], "sentinel deny-scripts-reconfig no")
    calls = write_script(tmp_path / "notify", exit_status=1)
    sentinel.call("SENTINEL DEBUG script-retry-delay 1 default-down-after 600000")
    sentinel.call("SENTINEL", "MONITOR", NAME, "127.0.0.1", reserve_ports(), 1)
    sentinel.call("SENTINEL", "SET", NAME, "notification-script", tmp_path / "notify")
    wait_for(lambda: "-script-error" in sentinel.log())
    assert len(calls()) == 10
    assert sentinel.call("SENTINEL PENDING-SCRIPTS") == []
