"""A limit on file size stands in for a full disk: it needs no root, and also cuts a write short."""

import resource

ROOM_BYTES = 50_000


TOO_LARGE = b"v" * 2 * ROOM_BYTES


def limit_files(server, size_bytes):
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (size_bytes, resource.RLIM_INFINITY))
