"""The sentinel's decisions, as a synchronous state machine.

Replies and the time go in, `Effects` come out. Nothing here owns a socket, a clock or unseeded
randomness, so the simulator runs the same code as the process. Start at `machine.py`.
"""
