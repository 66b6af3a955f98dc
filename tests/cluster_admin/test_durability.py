"""`set-durability`, `failover` and `accept-loss` on a real cluster."""

from tests.support.rig import at
from tests.support.sentinels import follows
from tests.support.waiting import wait_for

KEPT = ("--appendonly", "yes", "--replication-durability-file", "durability")


def test_a_cluster_changes_its_mode_fails_over_and_accepts_a_loss(rig):
    rig.form(3, *KEPT, replicas=1, sentinels=3)
    first, second = rig.nodes[0], rig.nodes[3]
    assert first.call("SET b async") == "OK"
    rig("set-durability", "sync")
    assert first.call("GET b") == b"async"
    rig("check")

    rig("failover", at(second))
    assert second.call("SET b sync") == "OK"

    rig("set-durability", "async")
    first.kill()
    first.start()  # A full sync from a primary in async mode makes it a copy that the old set does not know.
    assert first.info()["replication_durability"] == "async"
    wait_for(lambda: follows(first, second))
    rig("failover", at(first))
    rig("set-durability", "sync")
    assert first.call("GET b") == b"sync"

    second.kill()
    assert first.call("SET b lost") == "OK"
    first.kill()
    for sentinel in rig.sentinels:
        sentinel.call("SENTINEL SET shard-1 down-after-milliseconds 500")
    second.start()
    assert "is not in the in-sync set" in rig("failover", at(second), "--force", status=1)
    assert "lacks are lost" in rig("accept-loss", "shard-1")
    assert second.call("GET b") == b"sync"
    assert "Nothing to do" in rig("accept-loss", "shard-1")


def test_nodes_that_cannot_save_their_mode_are_named(rig):
    rig.form(1, sentinels=0)
    assert f"{at(rig.nodes[0])}: ERR The server is running without" in rig(
        "set-durability", "async", status=1
    )
