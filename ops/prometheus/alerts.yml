# Alerts for Skerry. Test them with `promtool test rules alerts.test.yml`.
groups:
  - name: skerry
    rules:
      - alert: SkerryNodeDown
        expr: up{job=~"skerry.*"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer."
          remedy: "Start it again, or replace it with `skerry node remove`."

      - alert: SkerryNodeNotReady
        expr: skerry_ready == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is running but not ready."
          remedy: "Its /readyz says why."

      - alert: SkerryPeerUnreachable
        expr: skerry_peers_up < skerry_nodes - 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot talk with every other node."
          remedy: "See `skerry status`. If all nodes are up, check the network between them."

      - alert: SkerryGroupsWithoutLeader
        expr: skerry_leaderless_replicas > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Groups on {{ $labels.instance }} have no leader."
          remedy: "Bring back a majority of their nodes. `skerry group list` shows which."

      - alert: SkerryFrequentElections
        expr: increase(skerry_elections_total[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps winning elections."
          remedy: "Look for a node that restarts, stalls or loses packets."

      - alert: SkerryNodeUnfit
        expr: skerry_unfit{reason!="stopping"} == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has given up its leaderships: {{ $labels.reason }}."
          remedy: "Check its disk, or set its clock."

      - alert: SkerrySlowFsync
        expr: histogram_quantile(0.99, rate(skerry_log_sync_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Fsyncs on {{ $labels.instance }} are slow."
          remedy: "Give the data directory a faster disk, or one of its own."

      - alert: SkerrySlowRequests
        expr: histogram_quantile(0.99, rate(skerry_request_seconds_bucket[5m])) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Requests at {{ $labels.instance }} are slow."
          remedy: "Look at its fsync time and queues, and at `skerry leader rebalance --by load --dry-run`."

      - alert: SkerryOverloaded
        expr: rate(skerry_refusals_total{reason="overloaded"}[5m]) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is refusing requests because its queues are full."
          remedy: "Add nodes, or send less."

      - alert: SkerryReplicasLagging
        expr: skerry_lag_slots > 1000
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Replicas on {{ $labels.instance }} are not catching up."
          remedy: "Check its disk and its network."

      - alert: SkerryDiskFilling
        expr: skerry_disk_available_bytes / skerry_disk_size_bytes < 0.2
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The disk of {{ $labels.instance }} is over 80% full."
          remedy: "Add space or nodes, or delete data."

      - alert: SkerryDiskAlmostFull
        expr: skerry_disk_available_bytes / skerry_disk_size_bytes < 0.05
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The disk of {{ $labels.instance }} is over 95% full."
          remedy: "Add space now. A node stops when it cannot write."

      - alert: SkerryFailedLogins
        expr: rate(skerry_login_failures_total[5m]) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Logins keep failing at {{ $labels.instance }}."
          remedy: "Look for a client with an old password, or for somebody guessing."
