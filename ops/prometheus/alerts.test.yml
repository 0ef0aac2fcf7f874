# In each story a node is well for ten minutes, perhaps with a blip, and then has one trouble.
rule_files:
  - alerts.yml

tests:
  - interval: 1m
    input_series:
      - series: 'up{job="skerry", instance="a"}'
        values: 1x9 0x40
    alert_rule_test:
      - {alertname: SkerryNodeDown, eval_time: 9m, exp_alerts: []}
      - alertname: SkerryNodeDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: skerry, instance: a, severity: warning}
            exp_annotations:
              summary: "a does not answer."
              remedy: "Start it again, or replace it with `skerry node remove`."

  - interval: 1m
    input_series:
      - series: 'skerry_ready{job="skerry", instance="a"}'
        values: 1x9 0x40
    alert_rule_test:
      - {alertname: SkerryNodeNotReady, eval_time: 9m, exp_alerts: []}
      - alertname: SkerryNodeNotReady
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: skerry, instance: a, severity: warning}
            exp_annotations:
              summary: "a is running but not ready."
              remedy: "Its /readyz says why."

  - interval: 1m
    input_series:
      - series: 'skerry_peers_up{job="skerry", instance="a"}'
        values: 2x9 1x40
      - series: 'skerry_nodes{job="skerry", instance="a"}'
        values: 3x50
    alert_rule_test:
      - {alertname: SkerryPeerUnreachable, eval_time: 9m, exp_alerts: []}
      - alertname: SkerryPeerUnreachable
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: skerry, instance: a, severity: warning}
            exp_annotations:
              summary: "a cannot talk with every other node."
              remedy: "See `skerry status`. If all nodes are up, check the network between them."

  - interval: 1m
    input_series:
      - series: 'skerry_leaderless_replicas{job="skerry", instance="a"}'
        values: 0 0 3 0x6 3x40
    alert_rule_test:
      - {alertname: SkerryGroupsWithoutLeader, eval_time: 9m, exp_alerts: []}
      - alertname: SkerryGroupsWithoutLeader
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: skerry, instance: a, severity: critical}
            exp_annotations:
              summary: "Groups on a have no leader."
              remedy: "Bring back a majority of their nodes. `skerry group list` shows which."

  - interval: 1m
    input_series:
      - series: 'skerry_elections_total{job="skerry", instance="a"}'
        values: 0 500x8 501+1x40
    alert_rule_test:
      - {alertname: SkerryFrequentElections, eval_time: 9m, exp_alerts: []}
      - alertname: SkerryFrequentElections
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: skerry, instance: a, severity: warning}
            exp_annotations:
              summary: "a keeps winning elections."
              remedy: "Look for a node that restarts, stalls or loses packets."

  - interval: 1m
    input_series:
      - series: 'skerry_unfit{job="skerry", instance="a", reason="slow_disk"}'
        values: 0x9 1x40
      - series: 'skerry_unfit{job="skerry", instance="a", reason="stopping"}'
        values: 1x50
    alert_rule_test:
      - {alertname: SkerryNodeUnfit, eval_time: 9m, exp_alerts: []}
      - alertname: SkerryNodeUnfit
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: skerry, instance: a, severity: warning, reason: slow_disk}
            exp_annotations:
              summary: "a has given up its leaderships: slow_disk."
              remedy: "Check its disk and its free space, or set its clock."

  - interval: 1m
    input_series:
      - series: 'skerry_log_sync_seconds_bucket{job="skerry", instance="a", le="0.25"}'
        values: 0+100x9 900x40
      - series: 'skerry_log_sync_seconds_bucket{job="skerry", instance="a", le="0.5"}'
        values: 0+100x50
      - series: 'skerry_log_sync_seconds_bucket{job="skerry", instance="a", le="+Inf"}'
        values: 0+100x50
    alert_rule_test:
      - {alertname: SkerrySlowFsync, eval_time: 9m, exp_alerts: []}
      - alertname: SkerrySlowFsync
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: skerry, instance: a, severity: warning}
            exp_annotations:
              summary: "Fsyncs on a are slow."
              remedy: "Give the data directory a faster disk, or one of its own."

  - interval: 1m
    input_series:
      - series: 'skerry_request_seconds_bucket{job="skerry", instance="a", le="0.5"}'
        values: 0+100x9 900x40
      - series: 'skerry_request_seconds_bucket{job="skerry", instance="a", le="1"}'
        values: 0+100x50
      - series: 'skerry_request_seconds_bucket{job="skerry", instance="a", le="+Inf"}'
        values: 0+100x50
    alert_rule_test:
      - {alertname: SkerrySlowRequests, eval_time: 9m, exp_alerts: []}
      - alertname: SkerrySlowRequests
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: skerry, instance: a, severity: warning}
            exp_annotations:
              summary: "Requests at a are slow."
              remedy: "Look at its fsync time and queues, and at `skerry leader rebalance --by load --dry-run`."

  - interval: 1m
    input_series:
      - series: 'skerry_refusals_total{job="skerry", instance="a", reason="overloaded"}'
        values: 0x9 600+600x40
      - series: 'skerry_refusals_total{job="skerry", instance="a", reason="not_leader"}'
        values: 0+600x50
    alert_rule_test:
      - {alertname: SkerryOverloaded, eval_time: 9m, exp_alerts: []}
      - alertname: SkerryOverloaded
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: skerry, instance: a, severity: warning, reason: overloaded}
            exp_annotations:
              summary: "a is refusing requests because its queues are full."
              remedy: "Add nodes, or send less."

  - interval: 1m
    input_series:
      - series: 'skerry_oldest_lock_seconds{job="skerry", instance="a"}'
        values: 0.01x5 2 2 2 15 0 30+60x40
    alert_rule_test:
      - {alertname: SkerryOldLocks, eval_time: 9m, exp_alerts: []}
      - alertname: SkerryOldLocks
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: skerry, instance: a, severity: critical}
            exp_annotations:
              summary: "A transaction keeps keys locked on a."
              remedy: "See `skerry lock list`, and bring back the group that it waits for."

  - interval: 1m
    input_series:
      - series: 'skerry_lag_slots{job="skerry", instance="a"}'
        values: 5x9 5000x40
    alert_rule_test:
      - {alertname: SkerryReplicasLagging, eval_time: 9m, exp_alerts: []}
      - alertname: SkerryReplicasLagging
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: skerry, instance: a, severity: warning}
            exp_annotations:
              summary: "Replicas on a are not catching up."
              remedy: "Check its disk and its network."

  - interval: 1m
    input_series:
      - series: 'skerry_disk_available_bytes{job="skerry", instance="a"}'
        values: 50x9 15x40
      - series: 'skerry_disk_size_bytes{job="skerry", instance="a"}'
        values: 100x50
    alert_rule_test:
      - {alertname: SkerryDiskFilling, eval_time: 9m, exp_alerts: []}
      - alertname: SkerryDiskFilling
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: skerry, instance: a, severity: warning}
            exp_annotations:
              summary: "The disk of a is over 80% full."
              remedy: "Add space or nodes, or delete data."

  - interval: 1m
    input_series:
      - series: 'skerry_disk_available_bytes{job="skerry", instance="a"}'
        values: 15x9 4x40
      - series: 'skerry_disk_size_bytes{job="skerry", instance="a"}'
        values: 100x50
    alert_rule_test:
      - {alertname: SkerryDiskAlmostFull, eval_time: 9m, exp_alerts: []}
      - alertname: SkerryDiskAlmostFull
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: skerry, instance: a, severity: critical}
            exp_annotations:
              summary: "The disk of a is over 95% full."
              remedy: "Add space or delete data now. Past its mark a node refuses new data."

  - interval: 1m
    input_series:
      - series: 'skerry_login_failures_total{job="skerry", instance="a"}'
        values: 0 2x8 60+60x40
    alert_rule_test:
      - {alertname: SkerryFailedLogins, eval_time: 9m, exp_alerts: []}
      - alertname: SkerryFailedLogins
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: skerry, instance: a, severity: warning}
            exp_annotations:
              summary: "Logins keep failing at a."
              remedy: "Look for a client with an old password, or for somebody guessing."

  - interval: 1m
    input_series:
      - series: 'skerry_apply_paused_seconds_total{job="skerry", instance="a"}'
        values: 0x9 30+30x40
    alert_rule_test:
      - {alertname: SkerryMergesBehind, eval_time: 9m, exp_alerts: []}
      - alertname: SkerryMergesBehind
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: skerry, instance: a, severity: warning}
            exp_annotations:
              summary: "a slows writes so that its merges can keep up."
              remedy: "Give it a faster disk or more free space, add nodes, or write less."

  - interval: 1m
    input_series:
      - series: 'skerry_memory_resident_bytes{job="skerry", instance="a"}'
        values: 50x9 120x40
      - series: 'skerry_memory_limit_bytes{job="skerry", instance="a"}'
        values: 100x50
    alert_rule_test:
      - {alertname: SkerryMemoryOverBudget, eval_time: 9m, exp_alerts: []}
      - alertname: SkerryMemoryOverBudget
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: skerry, instance: a, severity: warning}
            exp_annotations:
              summary: "a uses more memory than its --memory."
              remedy: "Raise --memory, or add nodes so that it holds fewer groups and connections."

  - interval: 1m
    input_series:
      - series: 'skerry_connections{job="skerry", instance="a", frontend="redis"}'
        values: 50x9 90x40
      - series: 'skerry_connections_limit{job="skerry", instance="a", frontend="redis"}'
        values: 100x50
    alert_rule_test:
      - {alertname: SkerryConnectionsFilling, eval_time: 9m, exp_alerts: []}
      - alertname: SkerryConnectionsFilling
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: skerry, instance: a, frontend: redis, severity: warning}
            exp_annotations:
              summary: "The redis frontend of a is near its limit of connections."
              remedy: "Stop the client that leaks them, or raise the limit on open files or --memory."

  - interval: 1m
    input_series:
      - {series: 'skerry_watchers{job="skerry", instance="a"}', values: 50x9 90x40}
      - {series: 'skerry_watchers_limit{job="skerry", instance="a"}', values: 100x50}
    alert_rule_test:
      - {alertname: SkerryWatchersNearLimit, eval_time: 9m, exp_alerts: []}
      - alertname: SkerryWatchersNearLimit
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: skerry, instance: a, severity: warning}
            exp_annotations:
              summary: "a is near its limit of watchers."
              remedy: "Watch a prefix in place of many keys, add nodes, or raise --memory."

  - interval: 1m
    input_series:
      - {series: 'skerry_problems{job="skerry", instance="a", kind="node_down"}', values: 0x9 1x40}
      - {series: 'skerry_problems{job="skerry", instance="a", kind="leaderless"}', values: 0x9 1x40}
      - {series: 'skerry_problems{job="skerry", instance="a", kind="unowned_keys"}', values: 0x9 1x40}
      - {series: 'skerry_problems{job="skerry", instance="a", kind="under_replicated"}', values: 0x9 1x40}
      - {series: 'skerry_problems{job="skerry", instance="a", kind="node_behind"}', values: 0x9 1x40}
      - {series: 'skerry_problems{job="skerry", instance="a", kind="disk_full"}', values: 0x9 1x40}
      - {series: 'skerry_problems{job="skerry", instance="a", kind="disk_hung"}', values: 0x9 1x40}
      - {series: 'skerry_problems{job="skerry", instance="a", kind="state_damaged"}', values: 0x9 1x40}
      - {series: 'skerry_problems{job="skerry", instance="a", kind="connections_exhausted"}', values: 0x9 1x40}
      - {series: 'skerry_problems{job="skerry", instance="a", kind="time_ahead"}', values: 0x9 1x40}
      - {series: 'skerry_problems{job="skerry", instance="a", kind="certificate_expired"}', values: 0x9 1x40}
      - {series: 'skerry_problems{job="skerry", instance="b", kind="node_down"}', values: 0x9 1x40}
    alert_rule_test:
      - {alertname: SkerryProblem, eval_time: 9m, exp_alerts: []}
      - alertname: SkerryProblem
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: skerry, kind: node_down, severity: warning}
            exp_annotations:
              summary: "A node does not answer."
              remedy: "Start it again, or `skerry node remove` one that is gone for good."
          - exp_labels: {job: skerry, kind: leaderless, severity: critical}
            exp_annotations:
              summary: "Some groups have no leader."
              remedy: "Bring back the nodes that are down, or if they are lost, see `skerry recover`."
          - exp_labels: {job: skerry, kind: unowned_keys, severity: critical}
            exp_annotations:
              summary: "Some keys belong to no known group."
              remedy: "Bring back the nodes that are down, or if they are lost, see `skerry recover`."
          - exp_labels: {job: skerry, kind: under_replicated, severity: warning}
            exp_annotations:
              summary: "Some groups have too few caught-up replicas."
              remedy: "Stop no other node, and see `skerry balancer status`."
          - exp_labels: {job: skerry, kind: node_behind, severity: warning}
            exp_annotations:
              summary: "A node's replicas are still catching up."
              remedy: "Check its disk and its network."
          - exp_labels: {job: skerry, kind: disk_full, severity: critical}
            exp_annotations:
              summary: "A disk is past its mark."
              remedy: "Delete keys, drop a namespace, grow the disk or add a node."
          - exp_labels: {job: skerry, kind: disk_hung, severity: critical}
            exp_annotations:
              summary: "A disk does not answer."
              remedy: "Check it and its free space, or replace the node."
          - exp_labels: {job: skerry, kind: state_damaged, severity: critical}
            exp_annotations:
              summary: "A node's state is damaged, and has not been repaired yet."
              remedy: "See `skerry status`, and stop no other node."
          - exp_labels: {job: skerry, kind: connections_exhausted, severity: critical}
            exp_annotations:
              summary: "A node turns clients away for want of connections."
              remedy: "Stop the client that leaks them, or raise the limit on open files or --memory."
          - exp_labels: {job: skerry, kind: time_ahead, severity: critical}
            exp_annotations:
              summary: "The cluster's time is ahead of its clocks, so keys expire early."
              remedy: "Make sure that the clocks are right, then run `skerry clock reset`."
          - exp_labels: {job: skerry, kind: certificate_expired, severity: critical}
            exp_annotations:
              summary: "A node's certificate has expired."
              remedy: "Renew it with `skerry cert create --renew`."

  - interval: 1m
    input_series:
      - {series: 'skerry_warnings{job="skerry", instance="a", kind="too_few_nodes"}', values: 0x9 1x12000}
      - {series: 'skerry_warnings{job="skerry", instance="a", kind="no_failure_tolerated"}', values: 0x9 1x12000}
      - {series: 'skerry_warnings{job="skerry", instance="a", kind="balancer_paused"}', values: 0x9 1x12000}
      - {series: 'skerry_warnings{job="skerry", instance="a", kind="disk_near_mark"}', values: 0x9 1x12000}
      - {series: 'skerry_warnings{job="skerry", instance="a", kind="state_repaired"}', values: 0x9 1x12000}
      - {series: 'skerry_warnings{job="skerry", instance="a", kind="not_finalized"}', values: 0x9 1x12000}
      - {series: 'skerry_warnings{job="skerry", instance="a", kind="certificate_expiring"}', values: 0x9 1x12000}
      - {series: 'skerry_warnings{job="skerry", instance="b", kind="too_few_nodes"}', values: 0x9 1x12000}
    alert_rule_test:
      - {alertname: SkerryWarning, eval_time: 9m, exp_alerts: []}
      - alertname: SkerryWarning
        eval_time: 8d
        exp_alerts:
          - exp_labels: {job: skerry, kind: too_few_nodes, severity: warning}
            exp_annotations:
              summary: "A namespace has more replicas than there are nodes."
              remedy: "Add nodes."
          - exp_labels: {job: skerry, kind: no_failure_tolerated, severity: warning}
            exp_annotations:
              summary: "One more failure could stop some groups."
              remedy: "Bring back the nodes that are down, or use three nodes and three replicas."
          - exp_labels: {job: skerry, kind: balancer_paused, severity: warning}
            exp_annotations:
              summary: "The balancer is paused."
              remedy: "Run `skerry balancer resume`."
          - exp_labels: {job: skerry, kind: disk_near_mark, severity: warning}
            exp_annotations:
              summary: "A disk is near its mark."
              remedy: "Delete keys, grow the disk or add a node before writes are refused."
          - exp_labels: {job: skerry, kind: state_repaired, severity: warning}
            exp_annotations:
              summary: "A node has repaired a damaged state."
              remedy: "Check its disk and its memory."
          - exp_labels: {job: skerry, kind: not_finalized, severity: warning}
            exp_annotations:
              summary: "The upgrade is not finalized."
              remedy: "Once every node runs the new release, run `skerry upgrade finalize`."
          - exp_labels: {job: skerry, kind: certificate_expiring, severity: warning}
            exp_annotations:
              summary: "A node's certificate expires within 30 days."
              remedy: "Renew it with `skerry cert create --renew`."
