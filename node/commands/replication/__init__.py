"""The commands of replication."""
