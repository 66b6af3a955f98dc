"""Hash slots, and the lines of CLUSTER NODES."""
