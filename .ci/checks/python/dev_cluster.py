"""A `skerry dev` cluster on loopback, which lasts for one `with` block."""

import json
import os
import random
import signal
import socket
import subprocess
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

SKERRY = os.environ["SKERRY"]
PATIENCE_SECONDS = 60

T = TypeVar("T")


class Cluster:
    """Three nodes. `nodes[id]` has a node's pid and addresses."""

    def __init__(self, places: list[dict[str, Any]]) -> None:
        self.endpoints = ",".join(place["address"] for place in places)
        eventually("health", lambda: self.json("status")["healthy"])
        ids = {node["address"]: node["id"] for node in self.json("status")["nodes"]}
        self.nodes = {ids[place["address"]]: place for place in places}

    def command(self, *arguments: str) -> list[str]:
        return [SKERRY, "--endpoints", self.endpoints, "--timeout", "30s", *arguments]

    def run(self, *arguments: str) -> str:
        return subprocess.check_output(self.command(*arguments), text=True)

    def json(self, *arguments: str) -> Any:
        command = self.command("-o", "json", *arguments)
        return json.loads(
            subprocess.run(command, stdout=subprocess.PIPE, check=False).stdout
        )

    def http(self, node: int, path: str) -> tuple[int, str]:
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(
                f"http://{self.nodes[node]['http']}{path}", timeout=30
            ) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as refusal:
            return refusal.code, refusal.read().decode()

    def kill(self, node: int) -> None:
        os.kill(self.nodes[node]["pid"], signal.SIGKILL)


@contextmanager
def dev_cluster(groups: int) -> Iterator[Cluster]:
    command = [
        SKERRY,
        "dev",
        "-o",
        "json",
        "--groups",
        str(groups),
        "--port",
        str(free_port()),
    ]
    command += ["--data-dir", os.path.join(os.environ["SCRATCH"], "cluster")]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as dev:
        try:
            yield Cluster(read_document(dev)["nodes"])
        finally:
            dev.send_signal(signal.SIGINT)


def read_document(process: "subprocess.Popen[str]") -> Any:
    text = ""
    for line in process.stdout or []:
        text += line
        with suppress(json.JSONDecodeError):
            return json.loads(text)
    raise RuntimeError(f"the cluster did not start: {text}")


def free_port() -> int:
    """A port below the ephemeral range, free along with those that `dev` derives from it."""
    while True:
        port = random.randrange(10_000, 19_000)
        with suppress(OSError):
            for offset in (0, 1, 2, 100, 101, 102, 200, 201, 202):
                socket.create_server(("127.0.0.1", port + offset)).close()
            return port


def eventually(what: str, condition: Callable[[], T]) -> T:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return found
