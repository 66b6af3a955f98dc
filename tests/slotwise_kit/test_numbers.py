import pytest
from hypothesis import given
from hypothesis import strategies as st

from slotwise_kit.resp.numbers import INT64_MAX, INT64_MIN, format_double, parse_float, parse_int


@given(st.integers(INT64_MIN, INT64_MAX))
def test_every_64_bit_integer_reads_back(number):
    assert parse_int(b"%d" % number) == number


@pytest.mark.parametrize(
    "text", [b"", b"-", b"-0", b"+1", b"01", b" 1", b"1 ", b"1_0", b"1.0", b"1\0", b"%d" % (INT64_MAX + 1)]
)
def test_other_spellings_are_not_integers(text):
    assert parse_int(text) is None


@pytest.mark.parametrize("text", [b"", b".", b"nan", b" 1", b"1 ", b"1_0", b"1e", b"1e999", b"1e-999", b"0x"])
def test_what_only_python_accepts_is_no_float(text):
    assert parse_float(text) is None


@given(st.floats(allow_nan=False))
def test_every_double_reads_back(number):
    assert parse_float(format_double(number)) == number
