"""Atomic slot moves. docs/slot-moves.md has the protocol. The counterpart is Valkey's cluster_migrateslots.c.

`ledger`, `move`, `exports`, `imports` and `mover` decide, and own no socket or clock. The rest carry out.
"""
