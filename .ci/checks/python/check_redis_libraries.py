"""Runs Django's cache, django-redis and redis-py, unchanged, from threads that use every node."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import redis
from dev_cluster import Cluster, dev_cluster
from django.conf import settings  # type: ignore[import-untyped]
from django.core.cache import caches  # type: ignore[import-untyped]

THREADS = 4
TURNS = 50
LARGE_BATCH = 10_000
# Each library has a database of its own, as an application would give it.
BACKENDS = {
    "builtin": ("django.core.cache.backends.redis.RedisCache", 1),
    "django-redis": ("django_redis.cache.RedisCache", 2),
}


def in_threads(job: Callable[[int], object]) -> None:
    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(job, range(THREADS)))


def cache_of(backend: str, thread: int = 0) -> Any:
    return caches[f"{backend}-{thread % 3}"]


def check_cache(backend: str) -> None:
    cache = cache_of(backend)
    winners: list[bool] = []
    in_threads(lambda it: winners.append(cache_of(backend, it).add("count", 0, 1000)))
    assert sorted(winners) == [False] * (THREADS - 1) + [True], winners

    def count(thread: int) -> None:
        for _ in range(TURNS):
            cache_of(backend, thread).incr("count")

    in_threads(count)
    assert cache.get("count") == THREADS * TURNS, cache.get("count")

    def batches(thread: int) -> None:
        own = cache_of(backend, thread)
        names = [f"shared:{number}" for number in range(20)]
        for turn in range(5):
            own.set_many(dict.fromkeys(names, (thread, turn)), 1000)
            found = own.get_many(names)
            assert len(found) == len(names) and len(set(found.values())) == 1, found

    in_threads(batches)

    large = {f"large:{number}": number for number in range(LARGE_BATCH)}
    cache.set_many(large, 1000)
    assert cache.get_many(large) == large
    cache.delete_many(large)
    assert cache.get_many(large) == {} and cache.touch("count", 2000)


def check_lock(lock_of: Callable[[int], Any], client: Any) -> None:
    """A read and a write under the lock lose no count."""
    client.set("guarded", 0)

    def count(thread: int) -> None:
        for _ in range(5):
            with (lock := lock_of(thread)):
                client.set("guarded", int(client.get("guarded")) + 1)
                assert lock.extend(10) and lock.reacquire()

    in_threads(count)
    assert int(client.get("guarded")) == THREADS * 5 and not lock_of(0).locked()


def check_django_redis() -> None:
    cache = cache_of("django-redis")
    assert 1000 < cache.ttl("count") <= 2000
    assert cache.delete_pattern("shared:*") == 20 and cache.keys("*") == ["count"]
    check_lock(
        lambda it: cache_of("django-redis", it).lock("lock", timeout=60, sleep=0.01),
        cache,
    )


def check_redis_py(clients: list[Any]) -> None:
    client = clients[0]
    check_lock(lambda it: clients[it % 3].lock("lock", 60, sleep=0.01), client)

    client.mset({"left": 100, "right": 0})
    move = "redis.call('decr', KEYS[1]) return redis.call('incr', KEYS[2])"

    def watched_move(pipeline: Any) -> None:
        left, right = map(int, pipeline.mget("left", "right"))
        assert left + right == 100
        pipeline.multi()
        pipeline.set("left", left - 1).set("right", right + 1)

    def transfer(thread: int) -> None:
        own = clients[thread % 3]
        script = own.register_script(move)
        for turn in range(5):
            script(["left", "right"])
            own.transaction(watched_move, "left", "right")
            pipeline = own.pipeline()
            script(["left", "right"], client=pipeline)
            pipeline.setbit("seen", thread * 5 + turn, 1).mget("left", "right")
            assert sum(map(int, pipeline.execute()[2])) == 100

    in_threads(transfer)
    assert client.mget("left", "right") == [b"40", b"60"]
    assert client.bitcount("seen") == THREADS * 5
    assert client.exists(client.randomkey()) and client.memory_usage("left") > 6
    assert abs(client.time()[0] - clients[1].time()[0]) < 60


def check_scan(clients: list[Any]) -> None:
    """As behind a load balancer."""
    names = {f"{{tag}}{number}".encode() for number in range(2500)}
    clients[0].mset(dict.fromkeys(names, ""))
    cursor, found = 0, []
    for call in range(100):
        cursor, keys = clients[call % 3].scan(cursor, "{tag}*")
        found += keys
        if cursor == 0:
            break
    assert cursor == 0 and sorted(found) == sorted(names)
    assert clients[0].info("keyspace")["db0"]["keys"] >= 1000
    assert clients[0].delete(*names) == len(names)


def check_databases(cluster: Cluster, url: str) -> None:
    def namespaces() -> list[str]:
        return sorted(it["name"] for it in cluster.json("namespace", "list"))

    first, second, third = (redis.from_url(f"{url}/{number}") for number in (0, 1, 3))
    assert third.get("a") is None and not third.delete("a") and third.flushdb()
    assert namespaces() == ["default", "redis:1", "redis:2"]
    assert cache_of("builtin").clear() and first.exists("left")

    second.set("a", "one", ex=1000)
    assert cluster.run("-n", "redis:1", "get", "a").strip() == "one"
    keyspace = first.info("keyspace")
    assert keyspace["db1"]["keys"] == keyspace["db1"]["expires"] == 1, keyspace
    assert keyspace["db0"]["keys"] == first.dbsize() and "db3" not in keyspace

    backup = os.path.join(os.environ["SCRATCH"], "backup")
    cluster.run("backup", backup)
    cluster.run("namespace", "create", "mine", "--groups", "1")
    cluster.run("-n", "mine", "put", "a", "mine")
    assert first.flushall() and first.info("keyspace") == {}
    assert cluster.run("-n", "mine", "get", "a").strip() == "mine"

    cluster.run("namespace", "drop", "redis:1", "--yes")
    cluster.run("restore", backup)
    assert second.get("a") == b"one"


def main() -> None:
    with dev_cluster(groups=4) as cluster:
        urls = [f"redis://{node['redis']}" for node in cluster.nodes.values()]
        settings.configure(
            CACHES={
                f"{name}-{index}": {
                    "BACKEND": backend,
                    "LOCATION": f"{url}/{database}?socket_timeout=60",
                }
                for name, (backend, database) in BACKENDS.items()
                for index, url in enumerate(urls)
            }
        )
        for backend in BACKENDS:
            check_cache(backend)
        check_django_redis()
        clients = [redis.from_url(url) for url in urls]
        check_redis_py(clients)
        check_scan(clients)
        check_databases(cluster, urls[0])
    print("every library works")


if __name__ == "__main__":
    main()
