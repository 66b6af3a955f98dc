"""The node's settings: one table that feeds the file, the flags, CONFIG and the reference page."""
