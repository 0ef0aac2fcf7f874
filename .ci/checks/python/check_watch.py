"""A generated client resumes a watch across the death of its node, and misses nothing."""

import os
from collections.abc import Iterator
from itertools import cycle, islice
from time import sleep
from typing import Any

import grpc
from dev_cluster import Cluster, dev_cluster
from skerry.v1 import store_pb2 as pb
from skerry.v1 import store_pb2_grpc

Code = grpc.StatusCode
FINAL = {
    Code.OUT_OF_RANGE,
    Code.INVALID_ARGUMENT,
    Code.FAILED_PRECONDITION,
    Code.NOT_FOUND,
    Code.UNAUTHENTICATED,
    Code.PERMISSION_DENIED,
    Code.UNIMPLEMENTED,
}
KEYS = [f"count/{number}".encode() for number in range(8)]
ATTEMPTS = 50


def connect(address: str) -> Any:
    options = [("grpc.max_receive_message_length", -1), ("grpc.enable_http_proxy", 0)]
    return store_pb2_grpc.StoreStub(grpc.insecure_channel(address, options=options))


def watch(addresses: list[str], request: Any, used: list[str]) -> Iterator[Any]:
    for address in islice(cycle(addresses), ATTEMPTS):
        used.append(address)
        try:
            for response in connect(address).Watch(request, timeout=60):
                yield from response.events
                request.token = response.token
        except grpc.RpcError as error:
            if error.code() in FINAL:
                raise
        sleep(0.1)


def count_up(cluster: Cluster) -> None:
    for key in KEYS:
        cluster.run("incr", key.decode())


def expect(events: Iterator[Any], rounds: list[bytes]) -> None:
    seen: dict[bytes, list[bytes]] = {key: [] for key in KEYS}
    for event in islice(events, len(KEYS) * len(rounds)):
        assert event.kind == pb.Event.KIND_PUT, event
        seen[event.key].append(event.value)
    assert all(values == rounds for values in seen.values()), seen


def ending(addresses: list[str], **fields: Any) -> Any:
    try:
        next(watch(addresses, pb.WatchRequest(**fields), []))
    except grpc.RpcError as error:
        return error.code()
    raise AssertionError(f"it was not refused: {fields}")


def main(cluster: Cluster) -> None:
    addresses = [cluster.nodes[node]["address"] for node in (1, 2, 3)]
    cluster.run("namespace", "create", "plain", "--groups", "1")
    assert ending(addresses, namespace="plain") == Code.FAILED_PRECONDITION
    assert ending(addresses, namespace="absent") == Code.NOT_FOUND
    assert ending(addresses, token=os.urandom(20).hex()) == Code.INVALID_ARGUMENT
    assert ending(addresses, key=b"k", prefix=b"p") == Code.INVALID_ARGUMENT

    count_up(cluster)
    used: list[str] = []
    events = watch(addresses, pb.WatchRequest(prefix=b"count/", initial=True), used)
    expect(events, [b"1"])
    count_up(cluster)
    expect(events, [b"2"])

    cluster.kill(addresses.index(used[-1]) + 1)
    count_up(cluster)
    count_up(cluster)
    expect(events, [b"3", b"4"])
    assert len(set(used)) > 1, used


if __name__ == "__main__":
    with dev_cluster(groups=4) as running:
        main(running)
    print("a watch has resumed across a kill")
