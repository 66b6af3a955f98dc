"""Slotwise as a library. `slotwise.testing` gives a test real nodes, sentinels and clusters."""
