"""The tool that starts, forms and operates a cluster."""
