rule_files: [../alerts.yml]
evaluation_interval: 1m

tests:
  - name: a healthy sidecar that restarts once, in three minutes, alerts nobody
    interval: 1m
    input_series:
      - {series: 'up{job="kpi-sidecar", instance="a"}', values: 1x9 0x2 1x30}
      - {series: 'up{job="node", instance="n"}', values: 0x43}
      - {series: 'kpi_sidecar_build_info{job="kpi-sidecar", instance="a"}', values: 1x9 stale _ _ 1x30}
      - {series: 'kpi_sidecar_shards{job="kpi-sidecar", instance="a"}', values: 1x9 stale _ _ 1x30}
      - {series: 'kpi_sidecar_shard_info{job="kpi-sidecar", instance="a", shard="0", shards="1"}', values: 1x9 stale _ _ 1x30}
      - {series: 'kpi_sidecar_start_timestamp_seconds{job="kpi-sidecar", instance="a"}', values: 0x9 stale _ _ 780x30}
      - {series: 'kpi_sidecar_last_cycle_timestamp_seconds{job="kpi-sidecar", instance="a"}', values: 0+60x9 stale _ _ 780+60x30}
      - {series: 'kpi_sidecar_config_last_reload_successful{job="kpi-sidecar", instance="a"}', values: 1x9 stale _ _ 1x30}
      - {series: 'kpi_sidecar_state_writable{job="kpi-sidecar", instance="a"}', values: 1x9 stale _ _ 1x30}
      - {series: 'kpi_sidecar_state_damaged_files{job="kpi-sidecar", instance="a"}', values: 0x9 stale _ _ 0x30}
      - {series: 'kpi_sidecar_clock_skewed{job="kpi-sidecar", instance="a"}', values: 0x9 stale _ _ 0x30}
      - {series: 'kpi_sidecar_grafana_up{job="kpi-sidecar", instance="a"}', values: 1x9 stale _ _ 1x30}
      - {series: 'kpi_sidecar_grafana_annotations_lost{job="kpi-sidecar", instance="a"}', values: 0x9 stale _ _ 0x30}
      - {series: 'kpi_sidecar_step_seconds{job="kpi-sidecar", instance="a", kpi="k"}', values: 60x9 stale _ _ 60x30}
      - {series: 'kpi_sidecar_delay_seconds{job="kpi-sidecar", instance="a", kpi="k"}', values: 60x9 stale _ _ 60x30}
      - {series: 'kpi_sidecar_last_scored_timestamp_seconds{job="kpi-sidecar", instance="a", kpi="k"}', values: -60+60x9 stale _ _ 720+60x30}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[1h])', eval_time: 43m, exp_samples: []}

  - name: the only sidecar goes away
    interval: 1m
    input_series:
      - {series: 'kpi_sidecar_build_info{job="kpi-sidecar", instance="a"}', values: 1x2 stale}
    alert_rule_test:
      - {eval_time: 7m, alertname: KpiSidecarAbsent}
      - eval_time: 8m
        alertname: KpiSidecarAbsent
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: No kpi-sidecar is being scraped, description: No KPI is watched.}

  - name: one replica of shard 0 dies, and later the only one of shard 1
    interval: 1m
    input_series:
      - {series: 'kpi_sidecar_shards{job="any", instance="a"}', values: 2x40}
      - {series: 'kpi_sidecar_shard_info{job="any", instance="a", shard="0", shards="2"}', values: 1x40}
      - {series: 'kpi_sidecar_shard_info{job="any", instance="b", shard="0", shards="2"}', values: 1 stale}
      - {series: 'kpi_sidecar_build_info{job="any", instance="b"}', values: 1 stale}
      - {series: 'up{job="any", instance="b"}', values: 1 0x39}
      - {series: 'kpi_sidecar_shard_info{job="any", instance="c", shard="1", shards="2"}', values: 1x20 stale}
    alert_rule_test:
      - eval_time: 20m
        alertname: KpiSidecarDown
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: A kpi-sidecar does not answer
              description: "Targets down: 1. KPIs that have no other replica are not watched."
      - {eval_time: 20m, alertname: KpiSidecarShardMissing}
      - eval_time: 26m
        alertname: KpiSidecarShardMissing
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: A shard of kpi-sidecar has no running replica
              description: "Shards missing: 1. Their KPIs are not watched."

  - name: a sidecar that never started
    interval: 1m
    input_series:
      - {series: 'up{job="kpi-sidecar", instance="a"}', values: 0x15}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="KpiSidecarAbsent"}', value: 1}
          - {labels: '{alertname="KpiSidecarDown"}', value: 1}

  - name: a stall is judged by the sidecar's shortest step
    interval: 1m
    input_series:
      - {series: 'kpi_sidecar_last_cycle_timestamp_seconds{job="s", instance="a", env="stuck"}', values: 0x15}
      - {series: 'kpi_sidecar_step_seconds{job="s", instance="a", env="stuck", kpi="k"}', values: 60x15}
      - {series: 'kpi_sidecar_step_seconds{job="s", instance="a", env="stuck", kpi="hourly"}', values: 3600x15}
      - {series: 'kpi_sidecar_last_cycle_timestamp_seconds{job="s", instance="b", env="idle"}', values: 0x15}
      - {series: 'kpi_sidecar_step_seconds{job="s", instance="b", env="idle", kpi="hourly"}', values: 3600x15}
    alert_rule_test:
      - eval_time: 15m
        alertname: KpiSidecarStalled
        exp_alerts:
          - exp_labels: {env: stuck, severity: critical}
            exp_annotations:
              summary: kpi-sidecar has stalled
              description: It answers scrapes, but its last cycle was 15m 0s ago.

  - name: a crash loop
    interval: 1m
    input_series:
      - {series: 'kpi_sidecar_start_timestamp_seconds{job="s", instance="a"}', values: 0 0 120 120 240 240 360 360 480x10}
    alert_rule_test:
      - eval_time: 15m
        alertname: KpiSidecarRestarting
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: kpi-sidecar keeps restarting, description: It started 4 times in the past hour.}

  - name: a fault of one replica alerts beside a healthy one, and names it
    interval: 1m
    input_series:
      - {series: 'kpi_sidecar_config_last_reload_successful{job="s", instance="a"}', values: 0x30}
      - {series: 'kpi_sidecar_config_last_reload_successful{job="s", instance="b"}', values: 0x30}
      - {series: 'kpi_sidecar_state_writable{job="s", instance="a"}', values: 1x30}
      - {series: 'kpi_sidecar_state_writable{job="s", instance="b"}', values: 0x20 1x9}
      - {series: 'kpi_sidecar_state_damaged_files{job="s", instance="a"}', values: 0x30}
      - {series: 'kpi_sidecar_state_damaged_files{job="s", instance="b"}', values: 2x30}
      - {series: 'kpi_sidecar_clock_skewed{job="s", instance="a"}', values: 1x30}
      - {series: 'kpi_sidecar_clock_skewed{job="s", instance="b"}', values: 0x30}
      - {series: 'kpi_sidecar_grafana_up{job="s", instance="a"}', values: 1x30}
      - {series: 'kpi_sidecar_grafana_up{job="s", instance="b"}', values: 0x30}
      - {series: 'kpi_sidecar_grafana_annotations_lost{job="s", instance="a"}', values: 40x30}
    alert_rule_test:
      - eval_time: 10m
        alertname: KpiSidecarReloadFailed
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: kpi-sidecar refused its new configuration
              description: "The old one runs, but a restart would fail. On: a b"
      - eval_time: 10m
        alertname: KpiSidecarStateNotWritable
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: kpi-sidecar cannot write its state
              description: "Scoring goes on from memory, and nothing new is saved. On: b"
      - {eval_time: 21m, alertname: KpiSidecarStateNotWritable}
      - eval_time: 10m
        alertname: KpiSidecarStateDamaged
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: kpi-sidecar set damaged state files aside
              description: "History, models or labels may be incomplete. On: b"
      - eval_time: 10m
        alertname: KpiSidecarClockSkewed
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: The clock of kpi-sidecar is wrong
              description: "Scores may be late or missing. On: a"
      - eval_time: 30m
        alertname: KpiSidecarGrafanaDown
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: kpi-sidecar cannot read Grafana's annotations
              description: Scoring goes on with the labels that it has. New maintenance windows are not seen.
      - eval_time: 10m
        alertname: KpiSidecarAnnotationsLost
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Grafana lost many annotations at once
              description: kpi-sidecar keeps its copies of 40 and goes on using them.
