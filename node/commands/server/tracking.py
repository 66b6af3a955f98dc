"""CLIENT TRACKING and the subcommands that go with it."""

from itertools import pairwise

from node.commands.server.clients import client_command
from node.core.call import Call
from node.server.tracking import Tracker, Tracking
from slotwise_kit.resp.replies import OK, CommandError, Members, Reply, fields
from slotwise_kit.resp.words import to_text
from slotwise_kit.server.arguments import SYNTAX_ERROR, either, integer
from slotwise_kit.server.given import given

_AFTER_DISABLING = "before disabling tracking for this client, and then re-enabling it with a different mode."


@client_command(
    "TRACKING", -3, "(ON | OFF) [REDIRECT <id>] [BCAST] [PREFIX <prefix> ...] [OPTIN | OPTOUT] [NOLOOP]"
)
@given(Tracking)
def client_tracking(tracking: Tracking, call: Call, args: list[bytes]) -> Reply:
    """Be told when keys that this connection has read, or keys with some prefixes, change."""
    wanted = _read_options(call, args[3:])
    if not either(args[2], b"on", b"off"):
        tracking.stop(call.client)
        return OK
    current = tracking.trackers.get(call.client.id)
    _check_modes(wanted, current)
    if wanted.broadcast:
        known = [] if current is None else current.prefixes
        _check_overlaps(wanted.prefixes, known)
        wanted.prefixes = list(dict.fromkeys(known + (wanted.prefixes or [b""])))
    tracking.start(call.client, wanted)
    return OK


def _read_options(call: Call, words: list[bytes]) -> Tracker:
    switches = set()
    redirect_id = 0
    prefixes = []
    remaining = iter(words)
    for word in remaining:
        option = word.lower()
        if option in (b"bcast", b"optin", b"optout", b"noloop"):
            switches.add(option)
        elif option not in (b"prefix", b"redirect") or (value := next(remaining, None)) is None:
            raise CommandError(SYNTAX_ERROR)
        elif option == b"prefix":
            prefixes.append(value)
        elif redirect_id:
            raise CommandError("ERR A client can only redirect to a single other client")
        elif (redirect_id := integer(value)) not in call.node.clients:
            raise CommandError("ERR The client ID you want redirect to does not exist")
    return Tracker(switches, redirect_id, prefixes)


def _check_modes(wanted: Tracker, current: Tracker | None) -> None:
    if wanted.prefixes and not wanted.broadcast:
        raise CommandError("ERR PREFIX option requires BCAST mode to be enabled")
    if current is not None and current.broadcast != wanted.broadcast:
        raise CommandError(f"ERR You can't switch BCAST mode on/off {_AFTER_DISABLING}")
    if wanted.broadcast and (wanted.opt_in or wanted.opt_out):
        raise CommandError("ERR OPTIN and OPTOUT are not compatible with BCAST")
    if wanted.opt_in and wanted.opt_out:
        raise CommandError("ERR You can't specify both OPTIN mode and OPTOUT mode")
    if current is not None and ((wanted.opt_in and current.opt_out) or (wanted.opt_out and current.opt_in)):
        raise CommandError(f"ERR You can't switch OPTIN/OPTOUT mode {_AFTER_DISABLING}")


def _check_overlaps(added: list[bytes], known: list[bytes]) -> None:
    """Once sorted, a prefix stands right before one that extends it, if there is any."""
    prefixes = added + known
    for shorter, longer in pairwise(sorted(range(len(prefixes)), key=prefixes.__getitem__)):
        first, second = sorted((shorter, longer))
        if first < len(added) and prefixes[longer].startswith(prefixes[shorter]):
            other = "another provided" if second < len(added) else "an existing"
            raise CommandError(
                f"ERR Prefix '{to_text(prefixes[first])}' overlaps with {other} prefix "
                f"'{to_text(prefixes[second])}'. Prefixes for a single client must not overlap."
            )


@client_command("CACHING", 3, "(YES | NO)")
@given(Tracking)
def client_caching(tracking: Tracking, call: Call, args: list[bytes]) -> Reply:
    """Under OPTIN or OPTOUT, say whether the next command's keys will be cached."""
    tracker = tracking.trackers.get(call.client.id)
    if tracker is None:
        raise CommandError(
            "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT "
            "mode enabled"
        )
    caches = either(args[2], b"yes", b"no")
    if not (tracker.opt_in if caches else tracker.opt_out):
        answer, mode = ("YES", "OPTIN") if caches else ("NO", "OPTOUT")
        raise CommandError(
            f"ERR CLIENT CACHING {answer} is only valid when tracking is enabled in {mode} mode."
        )
    tracker.caching_given = True
    return OK


@client_command("GETREDIR", 2)
@given(Tracking)
def client_getredir(tracking: Tracking, call: Call, args: list[bytes]) -> Reply:
    """Give the ID that invalidations go to: 0 for this connection, -1 without tracking."""
    tracker = tracking.trackers.get(call.client.id)
    return -1 if tracker is None else tracker.redirect_id


@client_command("TRACKINGINFO", 2)
@given(Tracking)
def client_trackinginfo(tracking: Tracking, call: Call, args: list[bytes]) -> Reply:
    """Describe this connection's tracking."""
    tracker = tracking.trackers.get(call.client.id)
    if tracker is None:
        return fields({"flags": Members(["off"]), "redirect": -1, "prefixes": []})
    flags = {
        "on": True,
        "bcast": tracker.broadcast,
        "optin": tracker.opt_in,
        "caching-yes": tracker.opt_in and tracker.caching_given,
        "optout": tracker.opt_out,
        "caching-no": tracker.opt_out and tracker.caching_given,
        "noloop": tracker.no_loop,
        "broken_redirect": tracker.redirect_broken,
    }
    return fields(
        {
            "flags": Members([name for name, is_set in flags.items() if is_set]),
            "redirect": tracker.redirect_id,
            "prefixes": sorted(tracker.prefixes),
        }
    )
