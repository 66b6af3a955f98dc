"""Sockets: listeners, the reactor and its connections, TLS, and the outbound link."""
