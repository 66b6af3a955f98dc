"""The 80-bit arithmetic of INCRBYFLOAT and HINCRBYFLOAT, done exactly on fractions.

With Python's 64-bit floats, 0.1 + 0.2 would be stored as 0.30000000000000004; Redis stores 0.3.
"""

import math
import re
from fractions import Fraction
from typing import Final

from slotwise_kit.resp.replies import CommandError

_MANTISSA_BITS: Final = 64
_MAX_EXPONENT: Final = 16384
_MIN_EXPONENT: Final = -16445  # Of the smallest subnormal.
_MAX_TEXT_BYTES: Final = 5 * 1024 - 1
_MAX_POWER: Final = 40_000  # Any digits that fit the text are out of range beyond this.
_DECIMALS: Final = 17
_CHUNK_DIGITS: Final = 4000  # Python refuses to convert more than 4,300 digits at once.
_CHUNK: Final[int] = 10**_CHUNK_DIGITS
_DECIMAL: Final = re.compile(rb"([+-]?)(?=\.?\d)(\d*+)\.?(\d*+)(?:e([+-]?)(\d++))?", re.IGNORECASE)
_HEXADECIMAL: Final = re.compile(
    rb"([+-]?)0x(?=\.?[\da-f])([\da-f]*+)\.?([\da-f]*+)(?:p([+-]?)(\d++))?", re.IGNORECASE
)
_INFINITY: Final = re.compile(rb"[+-]?inf(?:inity)?", re.IGNORECASE)


def parse_long_double(text: bytes) -> Fraction | float | None:
    """Return the nearest long double, an infinity of either sign as math.inf, or None if invalid."""
    if len(text) > _MAX_TEXT_BYTES:
        return None
    if _INFINITY.fullmatch(text):
        return math.inf
    match = _DECIMAL.fullmatch(text) or _HEXADECIMAL.fullmatch(text)
    if match is None:
        return None
    sign, whole, fraction, power_sign, power_digits = match.groups(b"")
    is_decimal = match.re is _DECIMAL
    digits = _read_digits(whole + fraction) if is_decimal else int(whole + fraction, 16)
    power = _read_digits(power_digits)
    if digits == 0 or power > _MAX_POWER:
        return None if digits else Fraction(0)
    power = -power if power_sign == b"-" else power
    scale = (
        Fraction(10) ** (power - len(fraction)) if is_decimal else Fraction(2) ** (power - 4 * len(fraction))
    )
    number = _round(digits * scale)
    if not number:
        return None
    return -number if sign == b"-" else number


def add_long_doubles(left: Fraction | float, right: Fraction | float) -> bytes:
    """The sum as Redis stores it. Raises CommandError if it is not finite."""
    total = _round(left + right) if isinstance(left, Fraction) and isinstance(right, Fraction) else None
    if total is None:
        raise CommandError("ERR increment would produce NaN or Infinity")
    whole, decimals = divmod(round(abs(total) * 10**_DECIMALS), 10**_DECIMALS)
    high, low = divmod(whole, _CHUNK)
    text = b"%d%0*d" % (high, _CHUNK_DIGITS, low) if high else b"%d" % low
    if decimals:
        text += (b".%0*d" % (_DECIMALS, decimals)).rstrip(b"0")
    return b"-" + text if total < 0 and text != b"0" else text


def _read_digits(digits: bytes) -> int:
    high, low = digits[:-_CHUNK_DIGITS], digits[-_CHUNK_DIGITS:]
    return (int(high) * _CHUNK if high else 0) + int(low or b"0")


def _round(number: Fraction) -> Fraction | None:
    """To 64 significant bits, ties to even. None if too large."""
    size = abs(number)
    exponent = size.numerator.bit_length() - size.denominator.bit_length()
    if size >= Fraction(2) ** exponent:
        exponent += 1
    step = Fraction(2) ** max(exponent - _MANTISSA_BITS, _MIN_EXPONENT)
    rounded = round(number / step) * step
    return None if exponent >= _MAX_EXPONENT and abs(rounded) >= 2**_MAX_EXPONENT else rounded
