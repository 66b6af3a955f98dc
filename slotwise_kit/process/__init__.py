"""What a server needs of its operating system: a log, detaching, and files that survive a crash."""
