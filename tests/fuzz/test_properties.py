from hypothesis import given, settings
from hypothesis import strategies as st

from node.config.directives import Config
from tests.fuzz.properties import check_config, check_requests

quick = settings(max_examples=200, derandomize=True, deadline=None, database=None)

REQUEST_PIECES = b"*|$|\r\n|\r|\n|0|1|2|-1|99999999999|*1\r\n|*2\r\n|$1\r\na\r\n|$0\r\n\r\n|\"|'|\\| ".split(
    b"|"
)
VALUES = (
    b'yes no 0 1 -1 7 900 1kb 5% 99.9 "" "a\\x20b" "\\xff" # #x \' . normal slave now nosave KEA '
    b"on off >pw nopass ~k* %R~* %W~* &c +get -@admin +select|0 ( ) (~a +set) reset"
).split()


@quick
@given(st.lists(st.sampled_from(REQUEST_PIECES) | st.binary(max_size=3), max_size=20))
def test_any_stream_gives_the_same_requests_however_it_is_cut(pieces):
    check_requests(b"".join(pieces))


@quick
@given(st.binary(max_size=80))
def test_any_bytes_are_a_config_or_a_config_error(data):
    check_config(data)


@quick
@given(
    st.just("user") | st.sampled_from(sorted(Config().by_name)),
    st.lists(st.sampled_from(VALUES), min_size=1, max_size=4),
)
def test_any_accepted_line_loads_back_the_same_once_written(name, values):
    check_config(b" ".join([name.encode(), *values]))
