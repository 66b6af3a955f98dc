"""CLUSTER's subcommands, the connection's cluster flags, and MIGRATE."""
