"""The X commands: streams and their consumer groups."""
