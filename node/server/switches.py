"""A feature that is off takes its hooks out, so that the request path does not pay for it."""

from typing import TypeVar

H = TypeVar("H")


def set_hook(hooks: list[H], hook: H, wanted: bool) -> None:
    if wanted and hook not in hooks:
        hooks.append(hook)
    elif not wanted and hook in hooks:
        hooks.remove(hook)
