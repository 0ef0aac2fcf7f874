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
          remedy: "Check its disk and its free space, or set its clock."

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

      - alert: SkerryOldLocks
        expr: skerry_oldest_lock_seconds > 10
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "A transaction keeps keys locked on {{ $labels.instance }}."
          remedy: "See `skerry lock list`, and bring back the group that it waits for."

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
          remedy: "Add space or delete data now. Past its mark a node refuses new data."

      - alert: SkerryMergesBehind
        expr: rate(skerry_apply_paused_seconds_total[5m]) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} slows writes so that its merges can keep up."
          remedy: "Give it a faster disk or more free space, add nodes, or write less."

      - alert: SkerryMemoryOverBudget
        expr: skerry_memory_resident_bytes > skerry_memory_limit_bytes
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} uses more memory than its --memory."
          remedy: "Raise --memory, or add nodes so that it holds fewer groups and connections."

      - alert: SkerryConnectionsFilling
        expr: skerry_connections{frontend!="http"} / skerry_connections_limit > 0.8
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.frontend }} frontend of {{ $labels.instance }} is near its limit of connections."
          remedy: "Stop the client that leaks them, or raise the limit on open files or --memory."

      - alert: SkerryWatchersNearLimit
        expr: skerry_watchers / skerry_watchers_limit > 0.8
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is near its limit of watchers."
          remedy: "Watch a prefix in place of many keys, add nodes, or raise --memory."

      - alert: SkerryFailedLogins
        expr: rate(skerry_login_failures_total[5m]) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Logins keep failing at {{ $labels.instance }}."
          remedy: "Look for a client with an old password, or for somebody guessing."

  # What `skerry status` lists. Every node reports it for the whole cluster, so each fires once.
  - name: skerry-status
    rules:
      - alert: SkerryProblem
        expr: max by (job, kind) (skerry_problems{kind="node_down"}) == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "A node does not answer."
          remedy: "Start it again, or `skerry node remove` one that is gone for good."

      - alert: SkerryProblem
        expr: max by (job, kind) (skerry_problems{kind="leaderless"}) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Some groups have no leader."
          remedy: "Bring back the nodes that are down, or if they are lost, see `skerry recover`."

      - alert: SkerryProblem
        expr: max by (job, kind) (skerry_problems{kind="unowned_keys"}) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Some keys belong to no known group."
          remedy: "Bring back the nodes that are down, or if they are lost, see `skerry recover`."

      - alert: SkerryProblem
        expr: max by (job, kind) (skerry_problems{kind="under_replicated"}) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Some groups have too few caught-up replicas."
          remedy: "Stop no other node, and see `skerry balancer status`."

      - alert: SkerryProblem
        expr: max by (job, kind) (skerry_problems{kind="node_behind"}) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A node's replicas are still catching up."
          remedy: "Check its disk and its network."

      - alert: SkerryProblem
        expr: max by (job, kind) (skerry_problems{kind="disk_full"}) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "A disk is past its mark."
          remedy: "Delete keys, drop a namespace, grow the disk or add a node."

      - alert: SkerryProblem
        expr: max by (job, kind) (skerry_problems{kind="disk_hung"}) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "A disk does not answer."
          remedy: "Check it and its free space, or replace the node."

      - alert: SkerryProblem
        expr: max by (job, kind) (skerry_problems{kind="state_damaged"}) == 1
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "A node's state is damaged, and has not been repaired yet."
          remedy: "See `skerry status`, and stop no other node."

      - alert: SkerryProblem
        expr: max by (job, kind) (skerry_problems{kind="connections_exhausted"}) == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "A node turns clients away for want of connections."
          remedy: "Stop the client that leaks them, or raise the limit on open files or --memory."

      - alert: SkerryProblem
        expr: max by (job, kind) (skerry_problems{kind="time_ahead"}) == 1
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "The cluster's time is ahead of its clocks, so keys expire early."
          remedy: "Make sure that the clocks are right, then run `skerry clock reset`."

      - alert: SkerryProblem
        expr: max by (job, kind) (skerry_problems{kind="certificate_expired"}) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "A node's certificate has expired."
          remedy: "Renew it with `skerry cert create --renew`."

      - alert: SkerryWarning
        expr: max by (job, kind) (skerry_warnings{kind="too_few_nodes"}) == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "A namespace has more replicas than there are nodes."
          remedy: "Add nodes."

      - alert: SkerryWarning
        expr: max by (job, kind) (skerry_warnings{kind="no_failure_tolerated"}) == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "One more failure could stop some groups."
          remedy: "Bring back the nodes that are down, or use three nodes and three replicas."

      - alert: SkerryWarning
        expr: max by (job, kind) (skerry_warnings{kind="balancer_paused"}) == 1
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: "The balancer is paused."
          remedy: "Run `skerry balancer resume`."

      - alert: SkerryWarning
        expr: max by (job, kind) (skerry_warnings{kind="disk_near_mark"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A disk is near its mark."
          remedy: "Delete keys, grow the disk or add a node before writes are refused."

      - alert: SkerryWarning
        expr: max by (job, kind) (skerry_warnings{kind="state_repaired"}) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "A node has repaired a damaged state."
          remedy: "Check its disk and its memory."

      - alert: SkerryWarning
        expr: max by (job, kind) (skerry_warnings{kind="not_finalized"}) == 1
        for: 7d
        labels: {severity: warning}
        annotations:
          summary: "The upgrade is not finalized."
          remedy: "Once every node runs the new release, run `skerry upgrade finalize`."

      - alert: SkerryWarning
        expr: max by (job, kind) (skerry_warnings{kind="certificate_expiring"}) == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "A node's certificate expires within 30 days."
          remedy: "Renew it with `skerry cert create --renew`."
