"""What nodes and sentinels tell each other beyond Redis's commands. Redis has no counterpart."""
