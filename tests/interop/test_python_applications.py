import sys
from pathlib import Path

import redis
import rq
from django.core.cache.backends.redis import RedisCache

from tests.support.waiting import wait_for

PROGRAMS = Path(__file__).with_name("programs")


def test_celery_runs_a_chord_a_delayed_task_and_a_broadcast(single, launch):
    variables = {"STORE_URL": single.url, "PYTHONPATH": str(PROGRAMS)}
    launch(
        sys.executable, "-m", "celery", "--app", "celery_tasks", "worker", "--pool", "threads", **variables
    )
    assert launch("celery_tasks.py", **variables).finish().split()[-3:] == ["285", "9", "1"]


def test_rq_runs_dependent_jobs_and_records_a_failure(single, launch):
    with redis.Redis.from_url(single.url) as connection:
        queue = rq.Queue(connection=connection)
        first = queue.enqueue("math.factorial", 5)
        second = queue.enqueue("math.sqrt", 16, depends_on=first)
        broken = queue.enqueue("math.sqrt", -1, retry=rq.Retry(max=1))
        launch(sys.executable, "-m", "rq.cli", "worker", "--burst", "--url", single.url)
        # Not for the worker's exit, at which RQ sometimes waits a minute for its own thread, on Redis too.
        wait_for(lambda: second.return_value(refresh=True) and broken.latest_result() and broken.is_failed)
        assert (first.return_value(), second.return_value()) == (120, 4.0)
        assert queue.failed_job_registry.get_job_ids() == [broken.id]
        assert "ValueError" in broken.latest_result().exc_string


def test_djangos_cache_stores_counts_and_expires(single):
    cache = RedisCache(single.url, {})
    cache.set_many({"page": {"title": "Home"}, "hits": 1}, timeout=100)
    assert not cache.add("page", "other")
    assert cache.incr("hits", 4) == 5
    assert cache.get_many(["page", "hits", "none"]) == {"page": {"title": "Home"}, "hits": 5}
    assert cache.touch("page", None)
    assert single.call("TTL", cache.make_key("page")) == -1
    cache.touch("hits", 0)
    assert cache.get_or_set("hits", 9) == 9
    cache.clear()
    assert single.call("DBSIZE") == 0
