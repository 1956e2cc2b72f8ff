rule_files: [../alerts.yml]
evaluation_interval: 1m

tests:
  - name: an incident names its series in the order that they moved, and theirs are not for sending
    interval: 1m
    input_series:
      - {series: 'kpi_incident_flag{job="s", instance="a", incident_group="instance=db", exported_instance="db"}', values: 0 0 1x2 0}
      - {series: 'kpi_incident_severity{job="s", instance="a", incident_group="instance=db", exported_instance="db", severity="warning"}', values: _ _ 1x2 stale}
      - {series: 'kpi_incident_member_info{job="s", instance="a", incident_group="instance=db", kpi="load", flagged="true", kpi_finding="Load was 9."}', values: _ _ 60x2 stale}
      - {series: 'kpi_incident_member_info{job="s", instance="a", incident_group="instance=db", kpi="cpu", flagged="false", kpi_finding="CPU was 97%."}', values: _ _ 120x2 stale}
      - {series: 'kpi_annotation_info{kpi="load", name="runbook_url", text="https://wiki.example/load"}', values: 1x6}
      - {series: 'kpi_annotation_info{kpi="cpu", name="runbook_url", text="https://wiki.example/cpu"}', values: 1x6}
      - {series: 'kpi_annotation_info{kpi="cpu", name="owner", text="Bo"}', values: 1x6}
      - {series: 'kpi_incident_note_info{job="s", instance="a", incident_group="instance=db", part="change", kpi_note="A deploy."}', values: _ _ 2x2 stale}
      - {series: 'kpi_incident_note_info{job="s", instance="a", incident_group="instance=db", part="suspect", kpi_note="Look here."}', values: _ _ 1x2 stale}
      - {series: 'kpi_annotation_info{kpi="disk", name="owner", text="Ana"}', values: 1x6}
      - {series: 'kpi_sidecar_step_seconds{job="s", instance="a", kpi="load"}', values: 60x6}
      - {series: 'kpi_grouped{job="s", instance="a", kpi="load"}', values: 1x6}
      - {series: 'kpi_anomaly_flag{job="s", instance="a", kpi="load", exported_instance="db"}', values: 0 1x3 0}
    alert_rule_test:
      - {eval_time: 1m, alertname: KpiIncident}
      - eval_time: 2m
        alertname: KpiIncident
        exp_alerts:
          - exp_labels: {incident_group: instance=db, exported_instance: db, severity: warning}
            exp_annotations:
              summary: "Incident in instance=db: load, cpu"
              description: "Look here.\nA deploy.\nLoad was 9.\nCPU was 97%.\n"
              review_url: http://a/?view=incidents&time=120&group=incident_group%3Dinstance%3Ddb
              runbook_url: https://wiki.example/load
              notes: "cpu owner: Bo\n"
      - {eval_time: 5m, alertname: KpiIncident}
    promql_expr_test:
      - expr: count by (paged_as) (count_over_time(ALERTS{alertname="KpiAnomaly"}[1h]))
        eval_time: 5m
        exp_samples: [{labels: '{paged_as="KpiIncident"}', value: 1}]

  # Each count is the minutes for which an alert of those labels fired.
  - name: replicas and a restart are one alert, whose severity rises and never falls
    interval: 1m
    input_series:
      - {series: 'kpi_incident_flag{job="s", instance="a", incident_group="g"}', values: 0 1x4 stale}
      - {series: 'kpi_incident_flag{job="s", instance="b", incident_group="g"}', values: 0 0 1x4 stale _ _ 1x2 0 1 0}
      - {series: 'kpi_incident_severity{job="s", instance="a", incident_group="g", severity="warning"}', values: _ 1x1 stale}
      - {series: 'kpi_incident_severity{job="s", instance="a", incident_group="g", severity="critical"}', values: _x3 2x2 stale}
      - {series: 'kpi_incident_severity{job="s", instance="b", incident_group="g", severity="warning"}', values: _ _ 1x4 stale _ _ 1x2 stale 1 stale}
    promql_expr_test:
      - expr: sum by (severity) (count_over_time(ALERTS{alertname="KpiIncident"}[1h]))
        eval_time: 20m
        exp_samples:
          - {labels: '{severity="warning"}', value: 3}
          - {labels: '{severity="critical"}', value: 10}

  - name: one shard's restart or recovery does not end an incident while another has evidence
    interval: 1m
    input_series:
      - {series: 'kpi_incident_flag{job="s", instance="a", kpi_shard="0", incident_group="g"}', values: 0 1x1 stale _ 1 0x10}
      - {series: 'kpi_incident_severity{job="s", instance="a", kpi_shard="0", incident_group="g", severity="critical"}', values: _ 2x1 stale _ 2 stale}
      - {series: 'kpi_incident_flag{job="s", instance="b", kpi_shard="1", incident_group="g"}', values: 0x16}
      - {series: 'kpi_incident_score{job="s", instance="b", kpi_shard="1", incident_group="g"}', values: 0x4 0.3333333333x3 0 0.4x5}
      - {series: 'kpi_incident_severity{job="s", instance="b", kpi_shard="1", incident_group="g", severity="warning"}', values: _x5 1x3 stale 1x5}
    promql_expr_test:
      - expr: sum by (severity) (count_over_time(ALERTS{alertname="KpiIncident"}[1h]))
        eval_time: 16m
        exp_samples: [{labels: '{severity="critical"}', value: 8}]

  - name: evidence adds up across shards, and not across replicas
    interval: 1m
    input_series:
      - {series: 'kpi_incident_score{job="s", instance="a", kpi_shard="0", incident_group="shards"}', values: 0.4}
      - {series: 'kpi_incident_score{job="s", instance="b", kpi_shard="1", incident_group="shards"}', values: 0.3}
      - {series: 'kpi_incident_score{job="s", instance="a", kpi_shard="0", incident_group="replicas"}', values: 0.4974}
      - {series: 'kpi_incident_score{job="s", instance="c", kpi_shard="0", incident_group="replicas"}', values: 0.4974}
    promql_expr_test:
      - expr: count by (incident_group) (ALERTS{alertname="KpiIncident"})
        eval_time: 0m
        exp_samples: [{labels: '{incident_group="shards"}', value: 1}]

  - name: a fleet anomaly stands for its hosts, but not for one that has paged already or has another fault
    interval: 1m
    input_series:
      - {series: 'kpi_fleet_anomaly_flag{job="s", instance="a", kpi="cpu"}', values: 0 1x3}
      - {series: 'kpi_incident_flag{job="s", instance="a", incident_group="with the fleet"}', values: 0 1x3}
      - {series: 'kpi_incident_member_info{incident_group="with the fleet", kpi="cpu", flagged="true"}', values: _ 1x3}
      - {series: 'kpi_incident_flag{job="s", instance="a", incident_group="earlier"}', values: 1x4}
      - {series: 'kpi_incident_member_info{incident_group="earlier", kpi="cpu", flagged="true"}', values: 1x4}
      - {series: 'kpi_incident_flag{job="s", instance="a", incident_group="disk too"}', values: 0 1x3}
      - {series: 'kpi_incident_member_info{incident_group="disk too", kpi="cpu", flagged="true"}', values: _ 1x3}
      - {series: 'kpi_incident_member_info{incident_group="disk too", kpi="disk", flagged="true"}', values: _ 1x3}
    promql_expr_test:
      - expr: count by (incident_group) (ALERTS{alertname="KpiIncident"})
        eval_time: 3m
        exp_samples:
          - {labels: '{incident_group="earlier"}', value: 1}
          - {labels: '{incident_group="disk too"}', value: 1}

  - name: when the sidecar stops weighing incidents, a flagged series pages by itself
    interval: 1m
    input_series:
      - {series: 'kpi_grouped{job="s", instance="a", kpi="load"}', values: 1 1 0}
      - {series: 'kpi_anomaly_flag{job="s", instance="a", kpi="load"}', values: 1x2}
    promql_expr_test:
      - expr: count by (paged_as) (ALERTS{alertname="KpiAnomaly"})
        eval_time: 2m
        exp_samples: [{labels: "{}", value: 1}]

  - name: a group's next incident is another alert, even if no evaluation saw the gap
    interval: 1m
    input_series:
      - {series: 'kpi_incident_flag{job="s", instance="a", incident_group="g"}', values: 1x2 0 1x4 0}
      - {series: 'kpi_incident_start_timestamp_seconds{job="s", instance="a", incident_group="g"}', values: 10x2 stale 240x1 360x2 stale}
      - {series: 'kpi_incident_severity{job="s", instance="a", incident_group="g", severity="critical"}', values: 2x2 stale 2x1 stale}
      - {series: 'kpi_incident_severity{job="s", instance="a", incident_group="g", severity="warning"}', values: _x6 1x2 stale}
    promql_expr_test:
      - expr: sum by (incident_start, severity) (count_over_time(ALERTS{alertname="KpiIncident"}[1h]))
        eval_time: 20m
        exp_samples:
          - {labels: '{incident_start="10", severity="critical"}', value: 3}
          - {labels: '{incident_start="240", severity="critical"}', value: 2}
          - {labels: '{incident_start="360", severity="warning"}', value: 3}

  - name: replicas that disagree on the start are one alert, also when the first of them dies
    interval: 1m
    input_series:
      - {series: 'kpi_incident_flag{job="s", instance="a", incident_group="g"}', values: 1x3 stale}
      - {series: 'kpi_incident_start_timestamp_seconds{job="s", instance="a", incident_group="g"}', values: 60x3 stale}
      - {series: 'kpi_incident_flag{job="s", instance="b", incident_group="g"}', values: 0 1x14 0}
      - {series: 'kpi_incident_start_timestamp_seconds{job="s", instance="b", incident_group="g"}', values: _ 120x14 stale}
      - {series: 'kpi_incident_flag{job="s", instance="c", incident_group="g"}', values: _ _ 1x1 stale}
      - {series: 'kpi_incident_start_timestamp_seconds{job="s", instance="c", incident_group="g"}', values: _ _ 1x1 stale}
    promql_expr_test:
      - expr: sum by (incident_start) (count_over_time(ALERTS{alertname="KpiIncident"}[1h]))
        eval_time: 20m
        exp_samples: [{labels: '{incident_start="60"}', value: 16}]

  # The sidecar stops at 3m, is back at 13m, and has caught up at 20m. Group h has recovered by then.
  - name: alerts outlast a stop of the sidecar and its catching up, for 30m at most
    interval: 1m
    input_series:
      - {series: 'kpi_sidecar_build_info{job="s", instance="a"}', values: 1x2 stale _x9 1x60}
      - {series: 'kpi_sidecar_backfill_progress_ratio{job="s", instance="a", kpi="cpu"}', values: 1x2 stale _x9 0x6 1x50}
      - {series: 'kpi_incident_flag{job="s", instance="a", incident_group="g"}', values: 1x2 stale _x16 1x4 0x40}
      - {series: 'kpi_incident_start_timestamp_seconds{job="s", instance="a", incident_group="g"}', values: 5x2 stale _x16 5x4 stale}
      - {series: 'kpi_incident_member_info{incident_group="g", kpi="cpu"}', values: 1x2 stale _x16 1x4 stale}
      - {series: 'kpi_incident_flag{job="s", instance="a", incident_group="h"}', values: 1x2 stale _x16 0x40}
      - {series: 'kpi_incident_member_info{incident_group="h", kpi="cpu"}', values: 1x2 stale}
      - {series: 'kpi_anomaly_flag{job="s", instance="a", kpi="cpu"}', values: 1x2 stale _x16 1x4 0x40}
      - {series: 'kpi_anomaly_info{job="s", instance="a", kpi="cpu"}', values: 1x2 stale _x16 1x4 stale}
      - {series: 'kpi_sidecar_backfill_progress_ratio{job="s", instance="b", kpi="never_back"}', values: 1x2 stale}
      - {series: 'kpi_anomaly_flag{job="s", instance="b", kpi="never_back"}', values: 1x2 stale}
      - {series: 'kpi_anomaly_info{job="s", instance="b", kpi="never_back"}', values: 1x2 stale}
      - {series: 'kpi_sidecar_backfill_progress_ratio{job="s", instance="a", kpi="removed"}', values: 1x2 stale}
      - {series: 'kpi_anomaly_flag{job="s", instance="a", kpi="removed"}', values: 1x2 stale}
      - {series: 'kpi_anomaly_info{job="s", instance="a", kpi="removed"}', values: 1x2 stale}
    promql_expr_test:
      - expr: sum by (incident_group, incident_start, kpi) (count_over_time(ALERTS{alertname=~"KpiIncident|KpiAnomaly"}[2h]))
        eval_time: 1h
        exp_samples:
          - {labels: '{incident_group="g", incident_start="5"}', value: 25}
          - {labels: '{incident_group="h"}', value: 20}
          - {labels: '{kpi="cpu"}', value: 25}
          - {labels: '{kpi="never_back"}', value: 33}
          - {labels: '{kpi="removed"}', value: 13}
