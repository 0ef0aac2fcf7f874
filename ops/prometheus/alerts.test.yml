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
              remedy: "Check its disk, or set its clock."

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
              remedy: "Add space now. A node stops when it cannot write."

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
