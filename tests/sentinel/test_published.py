"""The addresses that clients of `published-port` are given."""

from tests.faults.detection import quick_sentinels
from tests.support.ports import reserve_ports
from tests.support.resp import RespClient
from tests.support.sentinels import NAME, as_dict, prepare_sentinel, replicas_of, start_replicated, watch
from tests.support.waiting import wait_for


def test_clients_of_the_published_port_get_published_addresses(servers):
    primary, replica = start_replicated(servers)
    for number, node in enumerate((primary, replica), 1):
        node.call("CONFIG", "SET", "published-address", f"outside.test:{number}")
    port = reserve_ports()
    sentinel = prepare_sentinel(servers, f"published-port {port}").start()
    other = prepare_sentinel(servers, "published-address outside.test:3").start()
    watch([sentinel, other], primary, 1)
    with RespClient(port) as outsider:
        assert outsider("SENTINEL", "GET-MASTER-ADDR-BY-NAME", NAME) == [b"outside.test", b"1"]
        assert as_dict(outsider("SENTINEL", "REPLICAS", NAME)[0])["port"] == "2"
        wait_for(lambda: as_dict(outsider("SENTINEL", "SENTINELS", NAME)[0])["port"] == "3")
        assert list(replicas_of(sentinel)) == [replica.port]
        outsider("SUBSCRIBE +switch-master")
        primary.kill()
        with quick_sentinels([sentinel, other]):
            assert outsider.read()[2] == f"{NAME} outside.test 1 outside.test 2".encode()
