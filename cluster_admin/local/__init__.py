"""Nodes and sentinels as child processes on this machine."""
