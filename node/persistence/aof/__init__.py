"""The append-only file: a base snapshot, the writes since, and a manifest that lists them."""
