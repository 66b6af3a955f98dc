"""Topology in, steps out. Nothing here touches the network."""
