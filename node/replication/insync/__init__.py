"""The node's side of sync mode, described in docs/durability.md. Redis has no counterpart."""
