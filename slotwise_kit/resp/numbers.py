"""Numbers, more strictly than Python's `int` and `float`. Redis: `string2ll`, `d2string` in util.c."""

import math
import re
from typing import Final

INT64_MAX: Final = 9223372036854775807
INT64_MIN: Final = -9223372036854775808
UINT64_MAX: Final = 18446744073709551615

_MAX_INT_CHARS: Final = 20
_EXACT_DIGITS: Final = 15  # A double holds every integer of this many digits.
_DECIMAL: Final = re.compile(rb"[+-]?(\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d++)?")
_HEXADECIMAL: Final = re.compile(rb"[+-]?0[xX]([\da-fA-F]++\.?[\da-fA-F]*+|\.[\da-fA-F]++)(?:[pP][+-]?\d++)?")
_INFINITY: Final = re.compile(rb"[+-]?inf(?:inity)?", re.IGNORECASE)


def parse_int(text: bytes) -> int | None:
    """Read a signed 64-bit integer in its one canonical spelling, or return None."""
    length = len(text)
    if length == 0 or length > _MAX_INT_CHARS:
        return None
    negative = text[0] == 45
    position = 1 if negative else 0
    if position == length or text[position] == 48:
        return 0 if length == 1 and not negative else None
    number = _read_digits(text, position)
    if number < 0:
        return None
    if negative:
        number = -number
    return number if length < 19 or INT64_MIN <= number <= INT64_MAX else None


def parse_float(text: bytes) -> float | None:
    """Read a double as C's strtod does, or return None for junk, NaN, overflow and underflow."""
    if 0 < len(text) <= _EXACT_DIGITS and (whole := _read_digits(text, 0)) >= 0:
        return float(whole)
    match = _DECIMAL.fullmatch(text)
    if match is not None:
        number = float(text)
    elif (match := _HEXADECIMAL.fullmatch(text)) is not None:
        try:
            number = float.fromhex(text.decode())
        except OverflowError:
            return None
    else:
        return float(text) if _INFINITY.fullmatch(text) else None
    if math.isinf(number) or (number == 0 and match[1].strip(b"0.")):
        return None
    return number


def format_int(number: int) -> bytes:
    return b"%d" % number


def format_double(number: float) -> bytes:
    """Write the shortest digits that read back as `number`, laid out as Redis 7.2 does."""
    if number == 0:
        return b"-0" if math.copysign(1.0, number) < 0 else b"0"
    if -4.611686018427388e18 <= number <= 4.611686018427388e18 and number == math.floor(number):
        return format_int(int(number))
    text = repr(number)
    if not math.isfinite(number) or ("e" not in text and abs(number) >= 1):
        return text.encode()
    mantissa, _, power = text.lstrip("-").partition("e")
    whole, _, fraction = mantissa.partition(".")
    digits = (whole + fraction).lstrip("0")
    scale = int(power or "0") - len(fraction)
    return (("-" if number < 0 else "") + _lay_out(digits, scale)).encode()


def _read_digits(text: bytes, start: int) -> int:
    """The number that the rest of `text` spells, or -1 if that holds anything but digits."""
    number = 0
    for position in range(start, len(text)):
        digit = text[position] - 48
        if digit < 0 or digit > 9:
            return -1
        number = number * 10 + digit
    return number


def _lay_out(digits: str, scale: int) -> str:
    """Spell `digits * 10**scale`, in scientific notation only where zeros would pile up."""
    exponent = scale + len(digits) - 1
    if 0 <= scale < 8:
        return digits + "0" * scale
    if scale < 0 and (scale > -7 or abs(exponent) < 4):
        return "0." + "0" * (-exponent - 1) + digits
    point = "." if len(digits) > 1 else ""
    return f"{digits[0]}{point}{digits[1:]}e{exponent:+d}"
