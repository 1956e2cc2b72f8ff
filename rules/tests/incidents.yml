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
              description: "Load was 9.\nCPU was 97%.\n"
              review_url: http://a/?view=incidents&time=120&group=incident_group%3Dinstance%3Ddb
              runbook_url: https://wiki.example/load
              notes: "cpu runbook_url: https://wiki.example/cpu\nload runbook_url: https://wiki.example/load\n"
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

  - name: a fleet event stands for its hosts, but not for one that has paged already or has another fault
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
