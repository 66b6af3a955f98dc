"""A node with commands that subscribe to its write stream and show what arrived."""

from node.dispatch.table import command
from node.main import main

units = []
record = units.append


@command("RECORD", arity=-1, group="server")
def start_recording(call, args):
    if len(args) == 1:
        call.node.stream.unsubscribe(record)
    else:
        call.node.stream.subscribe(record, {int(slot) for slot in args[1:]})
    return int(call.node.stream.active)


@command("RECORDED", arity=1, group="server")
def recorded(call, args):
    reply = [[[write.slot, b" ".join(write.args)] for write in unit] for unit in units]
    units.clear()
    return reply


main()
