"""The way from a request to its handler: the node's command table, admission and the dispatcher."""
