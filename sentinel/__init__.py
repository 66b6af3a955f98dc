"""The process that watches primaries and fails them over."""
