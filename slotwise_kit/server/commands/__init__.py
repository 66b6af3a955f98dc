"""The commands that are the same on every server. A program takes them from `shared`."""
