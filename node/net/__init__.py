"""Listeners, the reactor and connection buffers."""
