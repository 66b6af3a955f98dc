"""What travels between programs: RESP, slot hashing, config-file syntax, the outbound connection."""
