"""Keeping the data set on disk, as Redis's RDB snapshots and append-only files."""
