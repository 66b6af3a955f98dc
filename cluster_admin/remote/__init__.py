"""Finding, asking and surveying running nodes and sentinels."""
