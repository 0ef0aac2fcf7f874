"""Runs redis-cli, redis-benchmark, redis-py, node-redis and the Rust crate against a cluster."""

import subprocess
import sys
from typing import Any

import redis
from dev_cluster import Cluster, dev_cluster
from redis.backoff import NoBackoff
from redis.retry import Retry


def connect(port: int, protocol: int = 2) -> Any:
    """With no retries of its own, so that every error shows."""
    return redis.Redis(
        "127.0.0.1",
        port,
        protocol=protocol,
        socket_timeout=60,
        retry=Retry(NoBackoff(), 0),
    )


def tool(name: str, port: int, *arguments: str, given: str = "") -> str:
    command = [name, "-h", "127.0.0.1", "-p", str(port), *arguments]
    done = subprocess.run(
        command, input=given, capture_output=True, text=True, timeout=60, check=True
    )
    assert not done.stderr, done.stderr
    return done.stdout


def check_cli(cluster: Cluster, port: int) -> None:
    assert tool("redis-cli", port, "set", "shared", "1") == "OK\n"
    assert cluster.run("incr", "shared").strip() == "2"
    assert tool("redis-cli", port, "-3", "get", "shared") == "2\n"

    script = "multi\nincr x\nincr y\nexec\n"
    replies = tool("redis-cli", port, given=script).split()
    assert replies == ["OK", "QUEUED", "QUEUED", "1", "1"], replies

    assert tool("redis-cli", port, "-n", "1", "flushdb") == "OK\n"
    assert tool("redis-cli", port, "get", "shared") == "2\n"

    bulk = "".join(f"SET piped:{number} x\r\n" for number in range(2000))
    assert "errors: 0, replies: 2000" in tool("redis-cli", port, "--pipe", given=bulk)
    found = tool("redis-cli", port, "--scan", "--pattern", "piped:1??").split()
    assert sorted(found) == [f"piped:{number}" for number in range(100, 200)]


def check_benchmark(port: int) -> None:
    flags = ["-t", "ping,set,get,incr,mset", "-n", "3200", "-c", "8", "-P", "16"]
    report = tool("redis-benchmark", port, *flags, "--csv")
    assert len(report.splitlines()) == 7, report
    assert int(connect(port).get("counter:__rand_int__")) >= 3200


def check_python(port: int, protocol: int) -> None:
    client = connect(port, protocol)
    assert client.flushdb() and client.info()["redis_mode"] == "standalone"
    assert client.set("a", b"\x00\xff", ex=1000) and client.get("a") == b"\x00\xff"
    assert 900 < client.ttl("a") <= 1000
    assert client.incrbyfloat("float", 0.5) == 0.5
    assert client.config_get("databases") == {"databases": "16"}
    assert "get" in client.command()

    pipeline = client.pipeline(transaction=False)
    for number in range(3000):
        pipeline.set(f"key:{number}", number).incr("count")
    assert pipeline.execute()[1::2] == list(range(1, 3001))
    assert len(set(client.scan_iter("key:*", count=100))) == 3000
    assert client.mget("key:1", "none", "key:2") == [b"1", None, b"2"]

    attempts: list[int] = []

    def transfer(pipeline: Any) -> None:
        attempts.append(int(pipeline.get("bank:a") or 0))
        if len(attempts) == 1:
            client.set("bank:a", 10)
        pipeline.multi()
        pipeline.set("bank:a", attempts[-1] - 3).incrby("bank:b", 3)

    assert client.transaction(transfer, "bank:a") == [True, 3]
    assert attempts == [0, 10] and client.get("bank:a") == b"7"


def check_scan_across_splits(cluster: Cluster, port: int) -> None:
    client = connect(port)
    names = {f"scan:{number}".encode() for number in range(500)}
    pipeline = client.pipeline(transaction=False)
    for name in names:
        pipeline.set(name, "")
    pipeline.execute()

    groups = [str(group["id"]) for group in cluster.json("group", "list")]
    found: set[bytes] = set()
    for name in client.scan_iter("scan:*", count=20):
        found.add(name)
        if groups and len(found) % 60 == 1:
            cluster.run("group", "split", groups.pop(0))
    assert found == names and not groups


def check_failover(cluster: Cluster, node: int, port: int) -> None:
    """Every increment counts once and in order, though a leader dies with some in flight."""
    victim = next(
        group["leader"]
        for group in cluster.json("group", "list")
        if group["leader"] != node
    )
    link = connect(port).connection_pool.get_connection()
    keys = [f"failover:{number}" for number in range(64)] * 4
    for turn in range(20):
        link.send_packed_command(link.pack_commands([("INCR", key) for key in keys]))
        if turn == 10:
            cluster.kill(victim)
        replies = [link.read_response() for _ in keys]
        assert replies == [turn * 4 + index // 64 + 1 for index in range(len(keys))]


def main() -> None:
    node_script, rust_program = sys.argv[1:]
    with dev_cluster(groups=8) as cluster:
        node, place = next(iter(cluster.nodes.items()))
        port = int(place["redis"].split(":")[1])
        url = f"redis://127.0.0.1:{port}"

        check_cli(cluster, port)
        check_benchmark(port)
        check_python(port, protocol=2)
        check_python(port, protocol=3)
        subprocess.run(["node", node_script, url], check=True, timeout=60)
        subprocess.run([rust_program, url], check=True, timeout=60)
        check_scan_across_splits(cluster, port)
        check_failover(cluster, node, port)
    print("every client works")


if __name__ == "__main__":
    main()
