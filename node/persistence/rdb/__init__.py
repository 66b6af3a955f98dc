"""The RDB format: bytes to values and back, with no knowledge of a running node."""
