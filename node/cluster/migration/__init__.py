"""MIGRATE at both ends: `outgoing` is one call at the source, and `incoming` the same at the target."""
