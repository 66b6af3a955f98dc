"""Strangers, stale primaries and doubled addresses, with real processes."""

import pytest

from tests.faults.detection import quick_sentinels, set_down_after
from tests.support.sentinels import (
    CALM_TIMING,
    NAME,
    follows,
    prepare_sentinel,
    primary_port,
    replicas_of,
    start_group,
    view_of,
    wait_for_primary,
)
from tests.support.waiting import wait_for

AOF = ("--appendonly", "yes")
ONE = ("slotwise",)


def test_a_deposed_primary_is_promoted_only_by_force_even_after_the_sentinel_restarts(servers):
    group = start_group(servers, sentinel_kinds=ONE, arguments=AOF)
    (sentinel,), old = group.sentinels, group.primary
    group.fill()
    old.kill()
    set_down_after([sentinel], 500)
    heir = group.wait_for_failover()
    heir.kill()
    sentinel.kill()
    old.start()
    sentinel.start().call("SENTINEL", "DEBUG", *CALM_TIMING)
    wait_for(lambda: "-stale-slave" in sentinel.log(), "the sentinel to pass the old primary over")
    view = wait_for(lambda: "stale-replicas" in (seen := view_of(sentinel)) and seen)
    assert view["failover-waits-for"] == f"127.0.0.1:{heir.port}"
    assert view["stale-replicas"] == f"127.0.0.1:{old.port}"
    assert primary_port(sentinel) == heir.port
    wait_for(lambda: sentinel.call("SENTINEL", "FAILOVER", NAME, "FORCE") == "OK")
    wait_for_primary([sentinel], [old])

    # Redis reads the state, and what it writes back is read in turn.
    sentinel.kill()
    saved = (sentinel.folder / "sentinel.conf").read_text()
    assert saved.count("# slotwise-members-v1 ") == 1
    theirs = prepare_sentinel(servers, kind="redis")
    (theirs.folder / "sentinel.conf").write_text(
        saved.replace(f"port {sentinel.port}", f"port {theirs.port}")
    )
    theirs.start(ready=False)
    wait_for(lambda: primary_port(theirs) == old.port, ignoring=OSError)


@pytest.mark.parametrize("kind", ["slotwise", "redis"])
def test_a_stranger_is_left_alone_and_a_member_with_an_aof_rejoins(servers, kind):
    config = "appendonly yes\nrepl-diskless-sync-delay 0\n"
    stranger, old, heir = (servers.start(kind=kind, config=config) for _ in range(3))
    stranger.call("SET theirs 1")
    stranger.stop()
    old.call("SET ours 1")
    heir.call("REPLICAOF", "127.0.0.1", old.port)
    watching = f"sentinel monitor {NAME} 127.0.0.1 {old.port} 1"
    sentinel = prepare_sentinel(servers, watching).start(ready=False)
    wait_for(
        lambda: replicas_of(sentinel)[heir.port]["master-link-status"] == "ok", ignoring=(OSError, KeyError)
    )
    sentinel.call("SENTINEL", "DEBUG", *CALM_TIMING)
    old.kill()
    with quick_sentinels([sentinel]):
        wait_for_primary([sentinel], [heir])

    stranger.port = old.port
    stranger.start("--port", old.port)
    wait_for(lambda: view_of(sentinel).get("strangers") == f"127.0.0.1:{old.port}")
    wait_for(lambda: {"s_down", "stranger"} <= set(replicas_of(sentinel)[old.port]["flags"].split(",")))
    assert stranger.call("PUBSUB CHANNELS") == []
    assert (stranger.info()["role"], stranger.call("KEYS *")) == ("master", [b"theirs"])
    stranger.kill()
    old.start()
    wait_for(lambda: follows(old, heir))
