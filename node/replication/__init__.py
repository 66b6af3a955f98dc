"""Copying a primary's writes to replicas, over Redis's PSYNC2 protocol."""
