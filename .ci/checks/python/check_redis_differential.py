"""Sends the same seeded commands to Skerry and to Redis, and compares the replies.

The commands keep clear of the differences that docs/redis.md lists.
"""

import hashlib
import os
import random
import socket
import subprocess
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import redis_scripts as lua
from dev_cluster import dev_cluster, eventually

Command = list[str]
# The type's marker, and the value. Errors are compared by their whole text.
Reply = tuple[str, Any]

SEEDS = range(6)
BATCHES = 150
TAGGED = ["{t}a", "{t}b", "c{t}", "t"]
KEYS = [*TAGGED, "plain", "{}", "a b\r\n", "\xff\x00", "[x]*"]
INTEGERS = ["0", "1", "-1", "2", "5", "-3", "17", "-100"]
EXTREMES = [str(2**63 - 1), str(-(2**63)), str(2**63 - 2)]
NOT_INTEGERS = ["", "x", "01", "+1", "-0", " 1", "1 ", "1.5", str(2**63)]
FLOATS = ["0.1", "-2.5e3", "1e17", ".5", "5.", "1e-18", "0x1.8p1", "1e4000", "3.0E+2"]
NOT_FLOATS = ["inf", "-Infinity", "nan", "1e5000", "1e-5000", "1e", "--1"]
VALUES = [*INTEGERS, *EXTREMES, *NOT_INTEGERS, *FLOATS, "hello world", "\x00\xfe\r\n"]
PATTERN_PARTS = [*"**??at{}[]^-\\", "[a-c]", "[^t]", "[c-a]", "{t}", "\\[", "pl"]
# How far two readings of a clock may differ, in each command's own unit.
SLACK = {"TTL": 100, "EXPIRETIME": 100, "PTTL": 100_000, "PEXPIRETIME": 100_000}


class Connection:
    def __init__(self, link: socket.socket) -> None:
        link.settimeout(60)
        self.link, self.replies = link, link.makefile("rb")

    def run(self, commands: list[Command]) -> list[Reply]:
        text = "".join(
            f"*{len(words)}\r\n" + "".join(f"${len(w)}\r\n{w}\r\n" for w in words)
            for words in commands
        )
        self.link.sendall(text.encode("latin-1"))
        return [self.read() for _ in commands]

    def read(self) -> Reply:
        line = self.replies.readline().decode("latin-1")
        marker, rest = line[0], line[1:-2]
        if marker in "$=" and rest != "-1":
            return marker, self.replies.read(int(rest) + 2)[:-2]
        if marker in "*%~" and rest != "-1":
            count = int(rest) * (2 if marker == "%" else 1)
            return marker, [self.read() for _ in range(count)]
        return marker, rest


class Generator(random.Random):
    def some(self, choices: list[str], most: int) -> list[str]:
        return self.choices(choices, k=self.randint(1, most))

    def number(self) -> str:
        return self.choice(self.choice([INTEGERS, INTEGERS, EXTREMES, NOT_INTEGERS]))

    def time(self, unit: str) -> str:
        """Far enough off that no key expires during a run, or else already past."""
        if self.random() < 0.2:
            redis_takes_any = unit.startswith("P") and unit.endswith("AT")
            return self.choice(
                ["0", "-1", "x", "", *([] if redis_takes_any else EXTREMES)]
            )
        seconds = self.randrange(1, 1_000_000) * 1000
        seconds += 10**11 if unit.endswith("AT") else 0
        return str(seconds * 1000 if unit.startswith("P") else seconds)

    def options(self, flags: list[str]) -> list[str]:
        words = []
        for name in self.choices(
            [*flags, "EX", "PX", "EXAT", "PXAT"], k=self.randint(0, 2)
        ):
            words.append(self.choice([name, name.lower()]))
            words += [] if name in flags else [self.time(name)]
        return words + self.choices([[], ["EX"], ["NOPE"]], [30, 1, 1])[0]

    def on_keys(self, keys: list[str]) -> Command:
        key, value = self.choice(keys), self.choice(VALUES)
        pairs = [w for k in self.some(keys, 3) for w in (k, self.choice(VALUES))]
        expire = self.choice(["EXPIRE", "PEXPIRE", "EXPIREAT", "PEXPIREAT"])
        guards = self.choices(["NX", "XX", "gt", "LT", "NO"], k=self.randint(0, 2))
        commands = [
            ["SET", key, value],
            ["SET", key, self.choice(INTEGERS)],
            ["SET", key, value, *self.options(["NX", "XX", "GET", "KEEPTTL"])],
            ["SET", key, value, *self.options(["NX", "XX", "GET", "KEEPTTL"])],
            ["GETEX", key, *self.options(["PERSIST"])],
            ["SETEX", key, self.time("EX"), value],
            ["PSETEX", key, self.time("PX"), value],
            [self.choice(["SETNX", "GETSET", "APPEND"]), key, value],
            [self.choice(["GET", "GET", "GETDEL", "STRLEN", "TYPE", "PERSIST"]), key],
            [self.choice(["INCR", "DECR"]), key],
            [self.choice(["INCRBY", "DECRBY"]), key, self.number()],
            ["INCRBYFLOAT", key, self.choice([*FLOATS, *NOT_FLOATS, self.number()])],
            [self.choice(["GETRANGE", "SUBSTR"]), key, self.number(), self.number()],
            ["SETRANGE", key, self.choice(INTEGERS + NOT_INTEGERS), value],
            [self.choice(["MSET", "MSETNX"]), *pairs],
            [self.choice(["MGET", "EXISTS", "TOUCH"]), *self.some(keys, 4)],
            [self.choice(["DEL", "UNLINK"]), *self.some(keys, 3)],
            [self.choice(["RENAME", "RENAMENX"]), *self.choices(keys, k=2)],
            [expire, key, self.time(expire), *guards],
            [self.choice(list(SLACK)), key],
            ["COPY", *self.choices(keys, k=2), *self.choice([[], ["replace"], ["x"]])],
            self.on_bits(key),
        ]
        command = self.choice(commands)
        return command[:-1] if self.random() < 0.02 else command

    def on_bits(self, key: str) -> Command:
        offset, bit = self.choice([*INTEGERS, "x"]), self.choice([*"01012x"])
        unit = self.choice(["BIT", "bit", "BYTE", "x"])
        bounds = [*self.choices([*INTEGERS, "x"], k=2), unit][: self.randint(0, 3)]
        return self.choice(
            [
                ["SETBIT", key, offset, bit],
                ["GETBIT", key, offset],
                ["BITCOUNT", key, *bounds],
                ["BITPOS", key, bit, *bounds],
            ]
        )

    def script(self, keys: list[str]) -> Command:
        command = self.on_keys(keys)
        # Within a script's reply, a reading of a clock could not be told from any other number.
        arguments = ["PING"] if command[0] in SLACK else command
        source = self.choice(self.choice([lua.CALLERS, lua.CALLERS, lua.SCRIPTS]))
        name = self.choices(["EVAL", "EVALSHA"], [2, 1])[0]
        name += self.choices(["", "_RO"], [5, 1])[0]
        count = self.choices(["2", "-1", "99", "x"], [50, 1, 1, 1])[0]
        digest = hashlib.sha1(source.encode()).hexdigest()
        script = digest if "SHA" in name else source
        return self.choices(
            [
                [name, script, count, *self.choices(keys, k=2), *arguments],
                ["SCRIPT", "LOAD", source],
                ["SCRIPT", "EXISTS", digest.upper(), "x"],
                ["SCRIPT", self.choice(["FLUSH", "KILL", "LOAD"])],
            ],
            [80, 10, 5, 1],
        )[0]

    def lua_library(self) -> Command:
        if self.random() < 0.3:
            text = self.choice(lua.DOCUMENTS)
            cut = self.randrange(2 * len(text))
            return ["EVAL", lua.RECODER, "0", text[:cut] + text[cut + 1 :]]
        text = "".join(self.some(lua.TEXT_PARTS, 8))
        pattern = "".join(self.some(lua.PATTERN_PARTS, 4))
        rest = [self.choice(INTEGERS), self.choice(lua.REPLACEMENTS)]
        return ["EVAL", self.choice(lua.MATCHERS), "0", text, pattern, *rest]

    def chatter(self) -> Command:
        return self.choice(
            [
                ["PING"],
                ["ping", "a", "b"],
                ["ECHO", self.choice(VALUES)],
                ["SELECT", self.choice(["16", "-1", "x"])],
                ["NOSUCH", "a\r\nb", "c" * 200, "d"],
                ["UNWATCH"],
            ]
        )

    def alone(self) -> Command:
        pattern = "".join(self.some(PATTERN_PARTS, 4))
        return self.choice(
            [
                ["KEYS", pattern],
                ["KEYS", f"*{pattern}*"],
                ["SCAN", "0", "MATCH", pattern, "COUNT", "1000"],
                ["SCAN", self.choice(["x", "0"]), "COUNT", self.choice(["0", "x"])],
                ["DBSIZE"],
                ["CLIENT", "SETNAME", self.choice(["name", "", "a b"])],
                ["CLIENT", "GETNAME"],
                ["HELLO", self.choice(["2", "3", "4", "x"])],
                [self.choice(["EXEC", "DISCARD", "RESET"])],
                [self.choice(["FLUSHDB", "FLUSHALL"]), self.choice(["SYNC", "x"])],
            ]
        )

    def transaction(self) -> list[Command]:
        keys = self.choice([TAGGED, KEYS, KEYS])
        kinds = self.choices([self.on_keys, self.script], [6, 1], k=self.randint(0, 4))
        body = [kind(keys) for kind in kinds]
        if self.random() < 0.3:
            stray = self.choice([self.chatter(), ["MULTI"], ["WATCH", "t"]])
            body.insert(self.randint(0, len(body)), stray)
        return [["MULTI"], *body, [self.choices(["EXEC", "DISCARD"], [9, 1])[0]]]

    def batch(self) -> list[Command]:
        batch: list[Command] = []
        for _ in range(self.choice([1, 1, 2, 5, 40])):
            batch += self.choices(
                [
                    [self.on_keys(KEYS)],
                    [self.chatter()],
                    [self.alone()],
                    [["WATCH", *self.some(KEYS, 2)]],
                    self.transaction(),
                    [self.script(KEYS)],
                    [self.lua_library()],
                    [["UNWATCH"], ["SELECT", self.choice(["0", "0", "1", "15"])]],
                ],
                [30, 1, 3, 3, 5, 8, 4, 0.5],
            )[0]
        return batch


def agree(command: Command, queued: list[Command], ours: Reply, theirs: Reply) -> bool:
    name = command[0]
    if ours == theirs or ours[0] != theirs[0]:
        return ours == theirs
    if name in SLACK and ours[0] == ":":
        one, other = int(ours[1]), int(theirs[1])
        return min(one, other) > 0 and abs(one - other) < SLACK[name]
    if not (isinstance(ours[1], list) and isinstance(theirs[1], list)):
        return False
    if name == "EXEC":
        replies = zip(queued, ours[1], theirs[1], strict=True)
        return all(agree(each, [], one, other) for each, one, other in replies)
    if name == "SCAN":
        return ours[1][0] == theirs[1][0] and agree(
            ["KEYS"], [], ours[1][1], theirs[1][1]
        )
    if name == "HELLO":
        return bool(ours[1][::2] == theirs[1][::2] and ours[1][5] == theirs[1][5])
    return name == "KEYS" and sorted(ours[1]) == sorted(theirs[1])


def compare(seed: int, address: str, redis_path: str, seen: Counter[str]) -> None:
    """Two clients take turns, so that each can spoil what the other watches."""
    host, port = address.split(":")
    pairs = []
    for _ in range(2):
        link = socket.socket(socket.AF_UNIX)
        link.connect(redis_path)
        skerry = socket.create_connection((host, int(port)))
        pairs.append((Connection(skerry), Connection(link)))

    generator, history = Generator(seed), []
    for batch in [
        [["FLUSHALL"], ["SCRIPT", "FLUSH"]],
        *(generator.batch() for _ in range(BATCHES)),
    ]:
        ours, theirs = generator.choice(pairs)
        queued: list[Command] = []
        for command, one, other in zip(
            batch, ours.run(batch), theirs.run(batch), strict=True
        ):
            history.append(f"{command!r:.200} -> {other!r:.200}")
            if not agree(command, queued, one, other):
                print(*history[-20:], sep="\n")
                sys.exit(f"seed {seed}: Skerry's last reply was {one!r:.400}")
            if other == ("+", "QUEUED"):
                queued.append(command)
            elif command[0] in ("EXEC", "DISCARD"):
                queued = []
            seen["commands"] += 1
            seen["scripts"] += command[0].startswith("EVAL") and other[0] != "-"
            seen["databases"] += command == ["SELECT", "15"]
            seen["errors"] += other[0] == "-"
            seen["spoiled watches"] += command == ["EXEC"] and other[1] in ("", "-1")


@contextmanager
def real_redis() -> Iterator[str]:
    scratch = os.environ["SCRATCH"]
    path = os.path.join(scratch, "redis.socket")
    command = ["redis-server", "--port", "0", "--unixsocket", path, "--save", ""]
    with subprocess.Popen(command, cwd=scratch, stdout=subprocess.DEVNULL) as server:
        try:
            with socket.socket(socket.AF_UNIX) as probe:
                eventually("Redis", lambda: probe.connect_ex(path) == 0)
            yield path
        finally:
            server.terminate()


def main() -> None:
    seen: Counter[str] = Counter()
    with dev_cluster(groups=4) as cluster, real_redis() as redis_path:
        frontends = [node["redis"] for node in cluster.nodes.values()]
        for seed in [int(word) for word in sys.argv[1:]] or SEEDS:
            compare(seed, frontends[seed % len(frontends)], redis_path, seen)
    assert all(seen.values()), f"a kind of reply was never reached: {seen}"
    print("the replies agree:", dict(seen))


if __name__ == "__main__":
    main()
