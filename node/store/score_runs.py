"""Scores in ascending order, side by side in one bytes object.

A list would point to a float object for each, and a search would miss the CPU's cache at every step.
"""

import struct
from typing import Final

from librt.strings import read_f64_le
from mypy_extensions import i64

SCORE_BYTES: Final = 8

_pack_score: Final = struct.Struct("<d").pack


def run_of(scores: list[float]) -> bytes:
    return struct.pack(f"<{len(scores)}d", *scores)


def score_count(run: bytes) -> i64:
    return len(run) // SCORE_BYTES


def score_at(run: bytes, position: i64) -> float:
    return read_f64_le(run, position * SCORE_BYTES)


def scores_in(run: bytes, start: i64, stop: i64) -> list[float]:
    return [read_f64_le(run, at * SCORE_BYTES) for at in range(start, stop)]


def part_of(run: bytes, start: i64, stop: i64) -> bytes:
    return run[start * SCORE_BYTES : stop * SCORE_BYTES]


def count_below(run: bytes, score: float, or_equal: bool = False) -> i64:
    low: i64 = 0
    high = score_count(run)
    while low < high:
        middle = (low + high) >> 1
        other = read_f64_le(run, middle * SCORE_BYTES)
        if other < score or (or_equal and other == score):
            low = middle + 1
        else:
            high = middle
    return low


def with_score(run: bytes, start: i64, stop: i64, score: float) -> bytes:
    """The run with one score in place of those from `start` up to `stop`, which may be none."""
    return b"%b%b%b" % (run[: start * SCORE_BYTES], _pack_score(score), run[stop * SCORE_BYTES :])


def without_scores(run: bytes, start: i64, stop: i64) -> bytes:
    return run[: start * SCORE_BYTES] + run[stop * SCORE_BYTES :]
