"""Places to run processes: network namespaces joined by a switch, or plain loopback."""

import ctypes
import os
import secrets
import shutil
import subprocess
import threading
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

_CLONE_NEWNET = 0x40000000
_libc = ctypes.CDLL(None, use_errno=True)


def can_make_namespaces():
    has_tools = all(map(shutil.which, ("ip", "nft", "unshare")))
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
    """Hosts on a network of their own, which has no route to any other."""

    def __init__(self):
        self._name = f"slotwise-{os.getpid()}-{secrets.token_hex(3)}"
        self._hosts = []
        self._cuts = []
        self._lock = threading.Lock()

    def __enter__(self):
        _ip(f"netns add {self._name}")
        _ip("link add main up type bridge", inside=self._name)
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
        """Within this, these hosts are cut off from the rest."""
        rest = [host for host in self._hosts if host not in aside]
        return self.cut((aside, rest), (rest, aside))

    @contextmanager
    def cut(self, *directions):
        """Within this, packets vanish between each (senders, receivers), with no error. Cuts may overlap."""
        rules = [f"ip saddr {_as_set(senders)} ip daddr {_as_set(to)} drop" for senders, to in directions]
        with self._lock:
            self._cuts.append(rules)
            self._filter()
        try:
            yield
        finally:
            with self._lock:
                self._cuts.remove(rules)
                self._filter()

    @property
    def is_cut(self):
        return bool(self._cuts)

    def _filter(self):
        rules = "".join(f"{rule}\n" for rules in self._cuts for rule in rules)
        chain = f"chain cuts {{ type filter hook forward priority 0\n{rules} }}"
        script = f"flush ruleset\ntable bridge faults {{\n{chain}\n}}"
        with Host(namespace=self._name).entered():
            subprocess.run(["nft", "-f", "-"], input=script, text=True, check=True)


def _as_set(hosts):
    return "{" + ", ".join(host.ip for host in hosts) + "}"


def _ip(*commands, inside=None):
    where = ["-netns", inside] if inside else []
    subprocess.run(["ip", *where, "-batch", "-"], input="\n".join(commands), text=True, check=True)
