"""Keeping a node at work for a known time, however fast the machine is."""

from tests.support.resp import Error
from tests.support.waiting import wait_for


def start_endless_script(node, silent_ms):
    """The node computes, and answers nothing for `silent_ms`. After that it answers BUSY."""
    assert node.call("CONFIG", "SET", "busy-reply-threshold", silent_ms) == "OK"
    node.connect().send("EVAL_RO", "while true do end", 0)


def wait_until_busy(node):
    wait_for(lambda: isinstance(node.call("PING"), Error), "the script to run past its threshold")


def keep_silent_and_busy(node, duration_ms):
    start_endless_script(node, duration_ms)
    wait_until_busy(node)
    assert node.call("SCRIPT KILL") == "OK"
    wait_for(lambda: node.call("PING") == "PONG")
