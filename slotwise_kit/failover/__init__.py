"""What nodes and sentinels tell each other beyond Redis's commands."""
