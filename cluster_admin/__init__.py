"""`cluster-admin`: forms, inspects and changes a cluster.

`remote` surveys the nodes into a `model` topology, `plans` turns that into steps without any I/O,
and `execute` carries them out. Each plan starts from what the nodes say now, so the cure for an
interrupted operation is to run it again. `local` runs nodes as child processes.
"""
