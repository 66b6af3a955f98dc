"""What every part of the state machine shares. Redis: `sentinelState` in sentinel.c."""

import random
from typing import Final

from sentinel.core.address import Names, is_ip
from sentinel.core.effects import Effects
from sentinel.core.settings import Settings, Timing
from slotwise_kit.addresses import Address

# Earlier than any reading of a clock, for "this has not happened yet".
NEVER_MS: Final = -(2**62)


class Context:
    """The sentinel's identity and settings, the time of the current step, and its effects so far."""

    def __init__(self, now_ms: int, rng: random.Random) -> None:
        self.now_ms = now_ms
        self.rng = rng
        self.my_id = f"{rng.getrandbits(160):040x}"
        self.current_epoch = 0
        self.settings = Settings()
        self.timing = Timing()
        self.names = Names()
        self.effects = Effects()
        self.tilt_since_ms: int | None = None
        # The group that should take a step at once, because of the reply that is being handled.
        self.group_to_step = ""

    def save(self) -> None:
        self.effects.must_save = True

    def look_up(self, host: str) -> None:
        if self.names.claim_lookup(host, self.now_ms):
            self.effects.lookups.append(host)

    def can_identify(self, address: Address) -> bool:
        """Whether a discovered address can be compared with the known ones yet.

        Adding a name before it has resolved could list one process twice, once by name and once by IP.
        """
        if is_ip(address.host):
            return True
        if not self.settings.resolve_hostnames:
            return False
        if self.names.ip(address.host) is None:
            self.look_up(address.host)
            return False
        return True

    def announced(self, address: Address) -> Address:
        """The address as clients, nodes and other sentinels are told it."""
        return address if self.settings.announce_hostnames else self.resolved(address)

    def resolved(self, address: Address) -> Address:
        return Address(self.names.ip(address.host) or address.host, address.port)
