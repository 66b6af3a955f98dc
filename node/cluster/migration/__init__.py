"""MIGRATE at both ends: one call of it is a flight at the source, and an arrival at the target."""
