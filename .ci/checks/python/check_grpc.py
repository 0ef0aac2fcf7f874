"""Uses every call of skerry.v1 as a program in another language would."""

import os
from typing import Any

import grpc
from dev_cluster import Cluster, dev_cluster, eventually
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)
from skerry.v1 import store_pb2 as pb
from skerry.v1 import store_pb2_grpc

Code = grpc.StatusCode
MIB = 1 << 20


def refusal(call: Any, request: Any, timeout: float = 30) -> tuple[Any, str]:
    try:
        call(request, timeout=timeout)
    except grpc.RpcError as error:
        return error.code(), error.details()
    raise AssertionError(f"it was not refused: {str(request)[:200]}")


def value_of(store: Any, key: bytes, namespace: str = "") -> bytes | None:
    response = store.Get(pb.GetRequest(key=key, namespace=namespace))
    return response.entry.value if response.HasField("entry") else None


def single_keys(store: Any) -> None:
    version = store.Put(pb.PutRequest(key=b"greeting", value=b"hello")).version
    entry = store.Get(pb.GetRequest(key=b"greeting")).entry
    assert (entry.key, entry.value, entry.version) == (b"greeting", b"hello", version)
    eventually(
        "a stale read",
        lambda: store.Get(pb.GetRequest(key=b"greeting", stale=True)).entry.version,
    )

    unmet = store.Put(
        pb.PutRequest(key=b"greeting", value=b"no", check=pb.Check(exists=False))
    )
    assert (unmet.written, unmet.version) == (False, version)
    assert store.Append(pb.AppendRequest(key=b"greeting", suffix=b"!")).length == 6
    assert store.Delete(
        pb.DeleteRequest(key=b"greeting", check=pb.Check(version=version))
    ).check_failed
    assert store.Delete(
        pb.DeleteRequest(key=b"greeting", check=pb.Check(value=b"hello!"))
    ).deleted
    assert value_of(store, b"greeting") is None

    for key, value in [
        (b"", b""),
        (b"\xff\0", b"\xfe"),
        (b"k" * 8192, os.urandom(4 * MIB)),
    ]:
        store.Put(pb.PutRequest(key=key, value=value))
        assert value_of(store, key) == value


def request_ids(store: Any, other: Any) -> None:
    now = store.GetTime(pb.GetTimeRequest()).time
    once = pb.RequestId(client=os.urandom(16), sequence=1, first_sent=now)
    request = pb.IncrementRequest(key=b"counter", by=5, request_id=once)
    assert [it.Increment(request).value for it in (store, other, store)] == [5, 5, 5]
    assert store.Increment(pb.IncrementRequest(key=b"counter")).value == 6

    request.request_id.sequence = 2
    request.request_id.first_sent = now - 3_600_000_000
    assert refusal(store.Increment, request)[0] == Code.UNKNOWN
    assert value_of(store, b"counter") == b"6"


def expiry(store: Any) -> None:
    store.Put(pb.PutRequest(key=b"lease", value=b"v", expiry=pb.Expiry(ttl_ms=600_000)))
    assert 0 < store.GetExpiry(pb.GetExpiryRequest(key=b"lease")).ttl_ms <= 600_000
    assert store.SetExpiry(pb.SetExpiryRequest(key=b"lease")).written
    assert not store.GetExpiry(pb.GetExpiryRequest(key=b"lease")).HasField("expires_at")
    store.SetExpiry(pb.SetExpiryRequest(key=b"lease", expiry=pb.Expiry(ttl_ms=20)))
    eventually("the key to expire", lambda: value_of(store, b"lease") is None)


def transactions(store: Any) -> None:
    request = pb.TransactionRequest(
        conditions=[pb.Condition(key=b"{u}name", check=pb.Check(exists=False))],
        then=[
            pb.Operation(key=b"{u}name", put={"value": b"Ada"}),
            pb.Operation(key=b"{u}n", increment={}),
        ],
        otherwise=[pb.Operation(key=b"{u}name", get={})],
    )
    first, second = store.Transaction(request), store.Transaction(request)
    assert first.succeeded and first.answers[1].increment.value == 1
    assert not second.succeeded and second.answers[0].get.entry.value == b"Ada"

    steps = [
        pb.Operation(key=b"{u}n", delete={}),
        pb.Operation(key=b"{u}name", increment={}),
    ]
    assert (
        refusal(store.Transaction, pb.TransactionRequest(then=steps))[0]
        == Code.FAILED_PRECONDITION
    )
    assert value_of(store, b"{u}n") == b"1"

    moves = {b"ada": -10, b"bob": 10}
    transfer = [pb.Operation(key=key, increment={"by": moves[key]}) for key in moves]
    assert store.Transaction(pb.TransactionRequest(then=transfer)).succeeded
    reads = [pb.Operation(key=key, get={}) for key in moves]
    answers = store.Transaction(pb.TransactionRequest(then=reads)).answers
    assert [answer.get.entry.value for answer in answers] == [b"-10", b"10"]


def many_keys(store: Any, namespace: str) -> list[bytes]:
    keys = [b"row/%03d" % number for number in range(250)]
    puts = [{"key": key, "value": key} for key in keys] + [{"key": b"k" * 8193}]
    *done, failed = store.BatchPut(
        pb.BatchPutRequest(namespace=namespace, puts=puts)
    ).outcomes
    assert all(outcome.response.written for outcome in done)
    assert failed.failure.code == Code.INVALID_ARGUMENT.value[0]
    got = store.BatchGet(
        pb.BatchGetRequest(namespace=namespace, keys=[*keys, b"absent"])
    ).outcomes
    assert [outcome.response.entry.value for outcome in got] == [*keys, b""]

    scan = pb.ScanRequest(namespace=namespace, prefix=b"row/", limit=40)
    scanned = [entry.key for page in pages(store.Scan, scan) for entry in page.entries]
    assert sorted(scanned) == keys

    delete = pb.DeletePrefixRequest(namespace=namespace, prefix=b"row/1")
    assert sum(page.deleted for page in pages(store.DeletePrefix, delete)) == 100
    count = pb.ScanRequest(namespace=namespace, prefix=b"row/", count_only=True)
    assert sum(page.count for page in pages(store.Scan, count)) == 150
    return scanned


def pages(call: Any, request: Any) -> list[Any]:
    found = [call(request)]
    while found[-1].next_page_token:
        request.page_token = found[-1].next_page_token
        found.append(call(request))
    return found


def bad_input(store: Any) -> None:
    many = [pb.Operation(key=b"%d" % number, delete={}) for number in range(1001)]
    for call, request, code, words in [
        (store.Put, pb.PutRequest(key=b"k" * 8193), Code.INVALID_ARGUMENT, "8193"),
        (
            store.Put,
            pb.PutRequest(value=bytes(4 * MIB + 1)),
            Code.INVALID_ARGUMENT,
            "4 MiB",
        ),
        (store.Put, pb.PutRequest(value=bytes(9 * MIB)), Code.OUT_OF_RANGE, "limit"),
        (store.Put, pb.PutRequest(namespace="nowhere"), Code.NOT_FOUND, "nowhere"),
        (store.Put, pb.PutRequest(check={}), Code.INVALID_ARGUMENT, "check"),
        (
            store.Put,
            pb.PutRequest(expiry={"ttl_ms": 0}),
            Code.INVALID_ARGUMENT,
            "ttl_ms",
        ),
        (
            store.Increment,
            pb.IncrementRequest(key=b"{u}name"),
            Code.FAILED_PRECONDITION,
            "integer",
        ),
        (
            store.Transaction,
            pb.TransactionRequest(then=many),
            Code.INVALID_ARGUMENT,
            "1001",
        ),
        (
            store.BatchGet,
            pb.BatchGetRequest(keys=[b"k"] * 1001),
            Code.INVALID_ARGUMENT,
            "1001",
        ),
        (
            store.BatchPut,
            pb.BatchPutRequest(puts=[{}, {}]),
            Code.INVALID_ARGUMENT,
            "repeats",
        ),
        (
            store.Scan,
            pb.ScanRequest(page_token=b"\0"),
            Code.INVALID_ARGUMENT,
            "page_token",
        ),
        (store.DeletePrefix, pb.DeletePrefixRequest(), Code.INVALID_ARGUMENT, "prefix"),
    ]:
        status = refusal(call, request)
        assert status[0] == code and words in status[1], status

    got = store.BatchGet(pb.BatchGetRequest(keys=[b"k" * 8192] * 3)).outcomes
    assert [outcome.failure.code for outcome in got] == [
        0,
        0,
        Code.OUT_OF_RANGE.value[0],
    ]


def is_serving(channel: Any) -> bool:
    response = health_pb2_grpc.HealthStub(channel).Check(
        health_pb2.HealthCheckRequest()
    )
    return bool(response.status == health_pb2.HealthCheckResponse.SERVING)


def connect(cluster: Cluster, node: int) -> Any:
    options = [
        ("grpc.max_receive_message_length", 16 * MIB),
        ("grpc.enable_http_proxy", 0),
    ]
    return grpc.insecure_channel(cluster.nodes[node]["address"], options=options)


def main(cluster: Cluster) -> None:
    cluster.run("balancer", "pause")
    leader = cluster.json("locate", "greeting")["leader"]
    follower, third = (node for node in cluster.nodes if node != leader)
    channel = connect(cluster, follower)
    store = store_pb2_grpc.StoreStub(channel)

    eventually("the node to serve", lambda: is_serving(channel))
    reflection = ProtoReflectionDescriptorDatabase(channel)
    assert "skerry.v1.Store" in reflection.get_services()
    assert reflection.FindFileContainingSymbol("skerry.v1.Store").package == "skerry.v1"

    single_keys(store)
    request_ids(store, store_pb2_grpc.StoreStub(connect(cluster, third)))
    expiry(store)
    transactions(store)
    many_keys(store, "")
    cluster.run("namespace", "create", "sorted", "--ordered", "--groups", "2")
    in_order = many_keys(store, "sorted")
    assert in_order == sorted(in_order)
    bad_input(store)

    cluster.kill(leader)
    assert store.Put(
        pb.PutRequest(key=b"greeting", value=b"still here"), timeout=30
    ).written

    cluster.kill(third)
    eventually("the node to stop serving", lambda: not is_serving(channel))
    write = pb.PutRequest(key=b"greeting", value=b"no quorum")
    eventually(
        "a write that is not done",
        lambda: refusal(store.Put, write, 1)[0] == Code.ABORTED,
    )
    assert store.Get(pb.GetRequest(key=b"counter", stale=True)).entry.value == b"6"


if __name__ == "__main__":
    with dev_cluster(groups=4) as running:
        main(running)
    print("the Python client works")
