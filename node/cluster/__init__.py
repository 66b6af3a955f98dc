"""Cluster mode. `protocol` decides, without sockets or clocks; the modules here connect it to a node."""
