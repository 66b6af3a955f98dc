"""A few commands with their ACL categories, for tests of rules that need no server."""

CATALOGUE = {
    "get": {"read", "string", "fast"},
    "set": {"write", "string", "slow"},
    "select": {"connection", "fast"},
    "config": {"slow"},
    "config|get": {"admin", "slow", "dangerous"},
    "config|set": {"admin", "slow", "dangerous"},
}
