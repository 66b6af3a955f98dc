"""Copying data out of a cluster and into one."""
