import random

import hiredis

from slotwise_kit.resp.replies import ReplyBuffer

SIZES = (0, 1, 511, 512, 1023, 1024, 4097, 70_000)


def test_short_and_long_strings_keep_their_order_while_the_buffer_is_used_again():
    chance = random.Random(1)
    out, reader = ReplyBuffer(), hiredis.Reader()
    for _ in range(100):
        reply = [chance.randbytes(chance.choice(SIZES)) for _ in range(chance.randrange(6))]
        out.add([reply, None, -1, 512])
        size = out.size()
        data = chance.choice([out.take, lambda: b"".join(out.take_pieces())])()
        reader.feed(data)
        assert reader.gets() == [reply, None, -1, 512]
        assert (len(data), out.size()) == (size, 0)


def test_a_repeated_long_string_is_counted_each_time_and_never_copied():
    value, out = b"x" * 2000, ReplyBuffer()
    out.add([value] * 1000)
    assert out.size() > 2_000_000
    assert sum(piece is value for piece in out.take_pieces()) == 1000
