"""What all parts of a node share: clients, the write stream, blocking, pub/sub and statistics."""
