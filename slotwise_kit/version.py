"""The versions that the programs report."""

from typing import Final

VERSION: Final = "0.1.0"

# Clients switch features on this number, so it names the Redis whose behaviour we follow.
REDIS_VERSION: Final = "7.2.4"
