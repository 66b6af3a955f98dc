"""The command table, dispatch, and one module for each family of commands."""
