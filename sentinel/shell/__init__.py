"""The thin trio shell that gives the state machine its sockets, clock, disk and scripts."""
