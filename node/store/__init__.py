"""The data: the keyspace, expiry, eviction and one module per value type."""
