"""Geo commands, which keep places in sorted sets."""
