"""The commands that a sentinel answers."""
