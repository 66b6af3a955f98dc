"""The sentinel's side of `replication-durability sync`. docs/durability.md describes the protocol."""
