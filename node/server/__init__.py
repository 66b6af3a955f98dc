"""What makes a node fit to operate: its process, memory limits, users, client caches and monitoring."""
