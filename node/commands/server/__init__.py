"""Commands that inspect and operate the node itself."""
