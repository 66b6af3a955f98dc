"""Places to run processes: network namespaces joined by a switch, or plain loopback."""

import ctypes
import os
import shutil
import subprocess
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

_CLONE_NEWNET = 0x40000000
_libc = ctypes.CDLL(None, use_errno=True)


def can_make_namespaces():
    has_tools = shutil.which("ip") and shutil.which("unshare")
    return (
        bool(has_tools) and not subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode
    )


def _enter(namespace):
    if _libc.setns(namespace.fileno(), _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "setns failed")


@dataclass(eq=False)
class Host:
    ip: str = "127.0.0.1"
    namespace: str | None = None

    def entered(self):
        """Within this, the thread's new sockets and child processes are on the host."""
        return nullcontext() if self.namespace is None else self._in_namespace()

    @contextmanager
    def _in_namespace(self):
        with open("/proc/thread-self/ns/net") as home, open(f"/run/netns/{self.namespace}") as away:
            _enter(away)
            try:
                yield
            finally:
                _enter(home)


class Loopback:
    """Every host is this machine. There can be no partition."""

    def add_host(self):
        return Host()


class Switch:
    """Hosts on a network of their own, which has no route to any other.

    The switch has two bridges. A partition moves hosts to the second, so that packets vanish
    without any error, as they do when a cable is cut.
    """

    def __init__(self):
        self._name = f"slotwise-{os.getpid()}"
        self._hosts = []

    def __enter__(self):
        _ip(f"netns add {self._name}")
        _ip("link add main up type bridge", "link add aside up type bridge", inside=self._name)
        return self

    def __exit__(self, *_):
        _ip(*(f"netns del {host.namespace}" for host in self._hosts), f"netns del {self._name}")

    def add_host(self):
        number = len(self._hosts) + 1
        host = Host(f"10.77.0.{number}", f"{self._name}-{number}")
        _ip(f"netns add {host.namespace}")
        self._hosts.append(host)
        cable = f"link add port{number} up master main type veth peer name eth0 netns {host.namespace}"
        _ip(cable, inside=self._name)
        _ip(f"address add {host.ip}/24 dev eth0", "link set eth0 up", "link set lo up", inside=host.namespace)
        return host

    def partition(self, aside):
        """Cut these hosts off from the rest. With none, heal the network."""
        moves = [
            f"link set port{number} master {'aside' if host in aside else 'main'}"
            for number, host in enumerate(self._hosts, 1)
        ]
        _ip(*moves, inside=self._name)


def _ip(*commands, inside=None):
    where = ["-netns", inside] if inside else []
    subprocess.run(["ip", *where, "-batch", "-"], input="\n".join(commands), text=True, check=True)
