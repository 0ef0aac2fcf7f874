"""Holds a real node's metrics against the alerts, the dashboard and the docs."""

import json
import os
import re
import subprocess
from pathlib import Path

from dev_cluster import Cluster, dev_cluster, eventually

ROOT = Path(__file__).resolve().parents[3]
ALERTS = ROOT / "ops/prometheus/alerts.yml"
DASHBOARD = ROOT / "ops/grafana/skerry.json"
DOCS = ROOT / "docs/monitoring.md"


def samples(cluster: Cluster, node: int) -> dict[str, float]:
    lines = cluster.http(node, "/metrics")[1].splitlines()
    pairs = (line.rsplit(" ", 1) for line in lines if line and not line.startswith("#"))
    return {series: float(value) for series, value in pairs}


def total(cluster: Cluster, series: str) -> float:
    return sum(samples(cluster, node)[series] for node in cluster.nodes)


def names_in(text: str) -> set[str]:
    return set(re.findall(r"\bskerry_[a-z_]+[a-z]", text))


def check_names(cluster: Cluster) -> None:
    text = cluster.http(1, "/metrics")[1]
    subprocess.run(["promtool", "check", "metrics"], input=text, text=True, check=True)

    families = set(re.findall(r"^# TYPE (\S+)", text, re.MULTILINE))
    assert all(name.startswith("skerry_") for name in families), families
    for path in (ALERTS, DASHBOARD, DOCS):
        unknown = names_in(path.read_text()) - names_in(text)
        assert not unknown, f"{path} names metrics that do not exist: {unknown}"
    undocumented = families - names_in(DOCS.read_text())
    assert not undocumented, f"{DOCS} lacks {undocumented}"

    for alert in re.findall(r"alert: (\w+)", ALERTS.read_text()):
        assert alert in DOCS.read_text(), f"{DOCS} lacks {alert}"
        assert alert in ALERTS.with_suffix(".test.yml").read_text(), (
            f"{alert} has no test"
        )

    findings = re.findall(
        r'^(skerry_(?:problem|warning)s\{kind="(\w+)"\})', text, re.MULTILINE
    )
    assert findings, "no metric gives the problems or the warnings"
    for series, kind in findings:
        assert series in ALERTS.read_text(), f"{series} has no alert"
        assert f"`{kind}`" in DOCS.read_text(), f"{DOCS} lacks {kind}"


def check_dashboard_queries() -> None:
    panels = json.loads(DASHBOARD.read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel["targets"]]
    rules = [
        {"record": f"query{number}", "expr": query.replace("$__rate_interval", "1m")}
        for number, query in enumerate(queries)
    ]
    path = Path(os.environ["SCRATCH"], "queries.yml")
    path.write_text(json.dumps({"groups": [{"name": "dashboard", "rules": rules}]}))
    subprocess.run(["promtool", "check", "rules", path], check=True)


def main(cluster: Cluster) -> None:
    for number in range(20):
        cluster.run("put", f"key{number}", "value")
    eventually("readiness", lambda: cluster.http(1, "/readyz")[0] == 200)
    check_names(cluster)
    assert total(cluster, 'skerry_requests_total{kind="write"}') >= 20
    assert total(cluster, "skerry_request_seconds_count") >= 20
    assert total(cluster, "skerry_log_sync_seconds_count") >= 20
    eventually(
        "four groups and the directory", lambda: total(cluster, "skerry_leaders") == 5
    )

    transfer = Path(os.environ["SCRATCH"], "transfer.json")
    transfer.write_text(json.dumps({"then": [{"op": "incr", "key": k} for k in "ab"]}))
    cluster.run("txn", str(transfer))
    committed = 'skerry_transactions_total{outcome="committed"}'
    eventually("a commit to be counted", lambda: total(cluster, committed) == 1)

    before = samples(cluster, 1)
    cluster.run("namespace", "create", "more", "--groups", "50")
    eventually("the new groups", lambda: samples(cluster, 1)["skerry_groups"] == 54)
    assert samples(cluster, 1).keys() == before.keys(), "a label grows with the groups"

    cluster.kill(2)
    node_down = 'skerry_problems{kind="node_down"}'
    assert before[node_down] == 0
    eventually("a problem", lambda: samples(cluster, 1)[node_down] == 1)

    cluster.kill(3)
    eventually("the loss of readiness", lambda: cluster.http(1, "/readyz")[0] == 503)
    alone = samples(cluster, 1)
    assert (alone["skerry_peers_up"], alone["skerry_nodes"], alone["skerry_ready"]) == (
        0,
        3,
        0,
    )
    assert cluster.http(1, "/healthz")[0] == 200


if __name__ == "__main__":
    check_dashboard_queries()
    with dev_cluster(groups=4) as running:
        main(running)
    print("the metrics are in order")
