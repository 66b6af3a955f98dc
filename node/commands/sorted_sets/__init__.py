"""Sorted-set commands. The commonest are in `common`, which is compiled."""
