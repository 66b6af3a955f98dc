import itertools
import random

from node.replication.backlog import BLOCK_BYTES, Backlog
from node.replication.history import History, Position


def recording_history():
    ids = itertools.count()
    history = History(lambda: f"id{next(ids)}")
    history.start_recording(1000)
    return history


def test_the_backlog_returns_any_suffix_that_it_covers_and_stays_near_its_capacity():
    generator = random.Random(1)
    backlog, stream = Backlog(50_000, offset=7), bytearray(7)
    for _ in range(300):
        data = generator.randbytes(generator.choice([0, 1, 30, 5000, 20_000, 200_000]))
        backlog.append(data)
        stream += data
        assert min(50_000, len(stream) - 7) <= len(backlog) <= 100_000 + 2 * BLOCK_BYTES
        for offset in backlog.start_offset, generator.randint(backlog.start_offset, len(stream)), len(stream):
            assert backlog.since(offset) == stream[offset:]
        assert not backlog.covers(backlog.start_offset - 1)


def test_a_replica_resumes_from_behind_but_not_from_ahead():
    history = recording_history()
    history.append(b"12345")
    assert history.obstacle_to_resuming(Position(history.replication_id, 2)) is None
    assert "ahead" in history.obstacle_to_resuming(Position(history.replication_id, 6))
    assert "mismatch" in history.obstacle_to_resuming(Position("other", 2))


def test_after_a_promotion_only_replicas_that_did_not_pass_the_fork_resume():
    history = recording_history()
    old_id = history.replication_id
    history.append(b"12345")
    history.branch()
    history.append(b"67890")
    assert history.obstacle_to_resuming(Position(old_id, 5)) is None
    assert "left at 5" in history.obstacle_to_resuming(Position(old_id, 6))


def test_nobody_resumes_across_a_time_without_a_backlog():
    history = recording_history()
    position = history.position
    history.stop_recording()
    history.start_recording(1000)
    assert history.obstacle_to_resuming(position) is not None


def test_a_replica_that_fell_out_of_the_backlog_is_told_what_to_raise():
    history = recording_history()
    position = history.position
    for _ in range(3):
        history.append(bytes(BLOCK_BYTES))
    assert "repl-backlog-size" in history.obstacle_to_resuming(position)
