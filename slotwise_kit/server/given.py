"""How a command's handler gets the parts of its server that it works on.

    @command("SLOWLOG LEN", ...)
    @given(SlowLog)
    def slowlog_len(slowlog: SlowLog, call: Call, args: list[bytes]) -> Reply: ...

mypy checks the kinds against the handler's first parameters. The server's assembly binds every handler
once, so a part that is missing stops the start, and a request looks nothing up.
"""

from collections.abc import Callable, Mapping
from functools import update_wrapper
from types import MethodType
from typing import Any, Concatenate, NoReturn, ParamSpec, TypeVar, overload

A = TypeVar("A")
B = TypeVar("B")
R = TypeVar("R")
Rest = ParamSpec("Rest")


class _Unbound:
    def __init__(self, function: Callable[..., Any], kinds: tuple[type, ...]) -> None:
        update_wrapper(self, function, updated=())
        self.function: Callable[..., Any] = function
        self.kinds: tuple[type, ...] = kinds
        if isinstance(function, _Unbound):  # Stacked declarations: the inner one's parts come first.
            self.function, self.kinds = function.function, function.kinds + kinds

    def __call__(self, *arguments: object) -> NoReturn:
        raise TypeError(f"{self.function.__name__} has not been given its parts")


@overload
def given(first: type[A], /) -> Callable[[Callable[Concatenate[A, Rest], R]], Callable[Rest, R]]: ...
@overload
def given(
    first: type[A], second: type[B], /
) -> Callable[[Callable[Concatenate[A, B, Rest], R]], Callable[Rest, R]]: ...
def given(*kinds: type) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Declare the parts that a function takes before its other arguments."""
    return lambda function: _Unbound(function, kinds)


def bound(function: Callable[Rest, R], parts: Mapping[type, object]) -> Callable[Rest, R]:
    """The function with the parts that it has declared, if any. Its name and docstring are kept."""
    if not isinstance(function, _Unbound):
        return function
    result = function.function
    for kind in function.kinds:
        result = MethodType(result, parts[kind])
    return result
