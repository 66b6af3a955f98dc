"""The server core: what a program needs to answer Redis clients, whatever its own commands are."""
