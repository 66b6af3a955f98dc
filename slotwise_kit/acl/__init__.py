"""Redis's access-control language and the users that it describes, for nodes and sentinels alike."""
