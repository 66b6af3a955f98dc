import pytest

from slotwise_kit.server.given import bound, given


@given(float)
@given(int, str)
def handler(number, text, fraction, argument):
    """Its help."""
    return number, text, fraction, argument


def test_parts_come_before_the_arguments_and_the_help_is_kept():
    ready = bound(handler, {str: "a", float: 0.5, int: 1})
    assert (ready("x"), ready.__doc__, ready.__module__) == ((1, "a", 0.5, "x"), "Its help.", __name__)


def test_a_missing_part_shows_when_binding_and_not_at_the_first_request():
    with pytest.raises(KeyError, match="float"):
        bound(handler, {str: "a", int: 1})
