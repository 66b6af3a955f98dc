"""Listening sockets, and the addresses and options of accepted ones. Redis: `listenToPort` in server.c."""

import errno
import ipaddress
import os
import socket
import stat
from collections.abc import Sequence
from typing import Final

from slotwise_kit.config.syntax import ConfigError
from slotwise_kit.process.log import describe

# An optional address, written with a leading "-", is passed over for these reasons alone.
_UNAVAILABLE: Final = (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT, errno.EPROTONOSUPPORT, errno.ENOPROTOOPT)
_KEEPALIVE_PROBES: Final = 3


class ListenError(ConfigError):
    """The message names the address and the reason."""


def listen_tcp(bind: Sequence[str], port: int, backlog: int = 511) -> list[socket.socket]:
    """Listen on each address of a `bind` directive. Raises ListenError, leaving nothing open."""
    sockets: list[socket.socket] = []
    for entry in bind:
        host = entry.removeprefix("-")
        try:
            sockets.append(_listen_on({"*": "0.0.0.0", "::*": "::"}.get(host, host), port, backlog))
        except (OSError, UnicodeError, TypeError) as error:  # The last two: a name that cannot be encoded.
            if entry != host and (
                isinstance(error, socket.gaierror) or getattr(error, "errno", 0) in _UNAVAILABLE
            ):
                continue
            for sock in sockets:
                sock.close()
            raise ListenError(f"Could not listen on {host}:{port}: {describe(error)}") from None
    return sockets


def listen_unix(path: str, permissions: int, backlog: int = 511) -> socket.socket:
    """Listen on a Unix socket, replacing one that an earlier process left. Raises ListenError."""
    sock = socket.socket(socket.AF_UNIX)
    try:
        if os.path.exists(path) and stat.S_ISSOCK(os.stat(path).st_mode):
            os.unlink(path)
        sock.bind(path)
        if permissions:
            os.chmod(path, permissions)
        sock.listen(backlog)
    except OSError as error:
        sock.close()
        raise ListenError(f"Could not listen on the Unix socket {path}: {describe(error)}") from None
    sock.setblocking(False)
    return sock


def endpoints(sock: socket.socket) -> tuple[tuple[str, int], tuple[str, int]]:
    """The peer's address and ours. A Unix socket gives its path and port 0 for both."""
    try:
        local = sock.getsockname()
        if isinstance(local, str):
            return (local, 0), (local, 0)
        return sock.getpeername()[:2], local[:2]
    except OSError:  # The peer has reset the connection already.
        return ("?", 0), ("?", 0)


def is_local(host: str) -> bool:
    """Whether a peer's address, as `endpoints` gives it, is loopback or a Unix socket."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host != "?"


def keep_alive(sock: socket.socket, idle_s: int) -> None:
    """Have the kernel find a dead TCP peer in about twice `idle_s`. Zero leaves that off."""
    if not idle_s or sock.family == socket.AF_UNIX:
        return
    idle_option = getattr(socket, "TCP_KEEPIDLE", None) or getattr(socket, "TCP_KEEPALIVE")  # noqa: B009
    try:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        sock.setsockopt(socket.IPPROTO_TCP, idle_option, idle_s)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, max(idle_s // _KEEPALIVE_PROBES, 1))
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPCNT, _KEEPALIVE_PROBES)
    except OSError:
        pass  # The peer has gone, which the first read will show.


def _listen_on(host: str, port: int, backlog: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    sock = socket.socket(family)
    try:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if family == socket.AF_INET6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
        sock.bind((host, port))
        sock.listen(backlog)
    except BaseException:
        sock.close()
        raise
    sock.setblocking(False)
    return sock
