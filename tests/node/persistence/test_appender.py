import errno
import os

import pytest

from node.persistence.aof.appender import Appender
from slotwise_kit.process import files


@pytest.fixture
def appender(tmp_path):
    opened = Appender(files.create(str(tmp_path / "log"), os.O_APPEND), offset=100)
    yield opened
    opened.close()


def test_an_offset_is_safe_only_after_a_sync(appender):
    appender.append(b"12345", with_timestamp=False)
    appender.reached(105)
    assert (appender.written_offset, appender.synced_offset) == (105, 100)
    appender.sync()
    assert appender.synced_offset == 105
    appender.reached(120)  # Bytes for the replicas alone.
    assert appender.synced_offset == 120


def test_a_sync_that_succeeds_after_a_failed_one_proves_nothing(appender, monkeypatch):
    def fail(fd):
        raise OSError(errno.EIO, "Input/output error")

    appender.append(b"12345", with_timestamp=False)
    appender.reached(105)
    with monkeypatch.context() as patch:
        patch.setattr(files, "sync_data", fail)
        appender.sync()
    appender.sync()
    assert (appender.broken, appender.synced_offset) == ("Input/output error", 100)
