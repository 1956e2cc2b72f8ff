rule_files: [../alerts.yml]
evaluation_interval: 1m

tests:
  - name: each reason not to score has its own alert, once for two replicas
    interval: 1m
    input_series:
      - {series: 'kpi_sidecar_not_scoring{job="s", instance="a", kpi="empty", team="pay", reason="no_data"}', values: 1x20 stale}
      - {series: 'kpi_sidecar_not_scoring{job="s", instance="b", kpi="empty", team="pay", reason="no_data"}', values: 1x20 0x10}
      - {series: 'kpi_sidecar_step_seconds{job="s", instance="a", kpi="empty", team="pay"}', values: 60x30}
      - {series: 'kpi_sidecar_not_scoring{job="s", instance="a", kpi="broken", reason="query_failed"}', values: 1x30}
      - {series: 'kpi_sidecar_not_scoring{job="s", instance="a", kpi="buckets", reason="native_histograms"}', values: 1x30}
      - {series: 'kpi_sidecar_not_scoring{job="s", instance="a", kpi="wide", reason="backfilling"}', values: 1x30}
      - {series: 'kpi_sidecar_not_scoring{job="s", instance="a", kpi="young", reason="warming_up"}', values: 1x30}
      - {series: 'kpi_sidecar_not_scoring{job="s", instance="a", kpi="nightly", reason="usual_gap"}', values: 1x30}
    alert_rule_test:
      - eval_time: 10m
        alertname: KpiNoData
        exp_alerts:
          - exp_labels: {kpi: empty, team: pay, severity: warning}
            exp_annotations:
              summary: empty has no data
              description: Its query succeeds and returns nothing. What it measures may be down.
              review_url: http://a/?kpi=empty
              runbook_url: ""
              notes: ""
      - {eval_time: 26m, alertname: KpiNoData}
      - eval_time: 10m
        alertname: KpiQueryFailing
        exp_alerts:
          - exp_labels: {kpi: broken, severity: warning}
            exp_annotations:
              summary: broken cannot be queried
              description: It is not scored meanwhile. The review page and the log give the server's answer.
              review_url: ""
      - eval_time: 10m
        alertname: KpiNotScoring
        exp_alerts:
          - exp_labels: {kpi: buckets, reason: native_histograms, severity: warning}
            exp_annotations: {summary: buckets is not scored, description: "Reason: native_histograms.", review_url: ""}

  - name: a few empty or failed cycles alert nobody
    interval: 1m
    input_series:
      - {series: 'kpi_sidecar_not_scoring{job="s", instance="a", kpi="k", reason="no_data"}', values: 1x3 stale}
      - {series: 'kpi_sidecar_not_scoring{job="s", instance="a", kpi="k", reason="query_failed"}', values: 1x3 stale}
      - {series: 'kpi_sidecar_query_errors_total{job="s", instance="a", kpi="k", reason="timeout"}', values: 0+1x3 3x30}
      - {series: 'kpi_sidecar_build_info{job="s", instance="a"}', values: 1x34}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[1h])', eval_time: 30m, exp_samples: []}

  - name: the KPIs of one dead exporter fire at one moment, and a later blip of another does not join them
    interval: 1m
    input_series:
      - {series: 'kpi_sidecar_not_scoring{job="s", instance="a", kpi="load", reason="no_data"}', values: 1x40}
      - {series: 'kpi_sidecar_not_scoring{job="s", instance="a", kpi="cpu", reason="no_data"}', values: _ _ _ 1x37}
      - {series: 'kpi_sidecar_not_scoring{job="s", instance="a", kpi="blip", reason="no_data"}', values: _x20 1x3 stale}
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertname="KpiNoData", alertstate="firing"}[1h])
        eval_time: 39m
        exp_samples:
          - {labels: '{alertname="KpiNoData", alertstate="firing", kpi="load", severity="warning"}', value: 30}
          - {labels: '{alertname="KpiNoData", alertstate="firing", kpi="cpu", severity="warning"}', value: 30}

  - name: a dead exporter that an incident has paged for pages no more, until that incident ends
    interval: 1m
    input_series:
      - {series: 'up{job="node", instance="db:9100"}', values: 1x9 0x60}
      - {series: 'kpi_incident_flag{job="s", instance="a", incident_group="job=node", exported_job="node"}', values: 0x11 1x38 0x20}
      - {series: 'kpi_anomaly_flag{job="s", instance="a", kpi="load", exported_instance="db:9100"}', values: 0x14 stale}
      - {series: 'kpi_anomaly_flag{job="s", instance="a", kpi="orders", exported_instance="shop:80"}', values: 0x14 stale}
      - {series: 'kpi_sidecar_not_scoring{job="s", instance="a", kpi="load", reason="no_data"}', values: _x13 1x57}
      - {series: 'kpi_sidecar_not_scoring{job="s", instance="a", kpi="orders", reason="no_data"}', values: _x13 1x57}
    promql_expr_test:
      - expr: group by (kpi) (count_over_time(ALERTS{alertname="KpiNoData"}[1h]))
        eval_time: 50m
        exp_samples: [{labels: '{kpi="orders"}', value: 1}]
      - expr: count(ALERTS{alertname="KpiNoData", alertstate="firing"})
        eval_time: 60m
        exp_samples: [{labels: "{}", value: 2}]

  - name: series that never live long enough to be scored
    interval: 1m
    input_series:
      - {series: 'kpi_sidecar_series_churning{job="s", instance="a", kpi="k"}', values: 1x20}
    alert_rule_test:
      - eval_time: 15m
        alertname: KpiSeriesChurning
        exp_alerts:
          - exp_labels: {kpi: k, severity: warning}
            exp_annotations:
              summary: The series of k are replaced before they can be scored
              description: "Aggregate the label that keeps changing away: sum without (LABEL) (...)."
              review_url: ""

  - name: queries that keep failing now and then
    interval: 1m
    input_series:
      - {series: 'kpi_sidecar_query_errors_total{job="s", instance="a", kpi="k", reason="timeout"}', values: 0+0.5x40}
    alert_rule_test:
      - eval_time: 30m
        alertname: KpiQueryErrors
        exp_alerts:
          - exp_labels: {kpi: k, reason: timeout, severity: info}
            exp_annotations: {summary: Queries for k often fail, description: "Reason: timeout. Flags may come late.", review_url: ""}

  - name: an outage of the queries is not reported again after it has ended
    interval: 1m
    input_series:
      - {series: 'kpi_sidecar_query_errors_total{job="s", instance="a", kpi="k", reason="timeout"}', values: 0+4x11 44x50}
      - {series: 'kpi_sidecar_not_scoring{job="s", instance="a", kpi="k", reason="query_failed"}', values: 1x11 stale}
    alert_rule_test:
      - {eval_time: 20m, alertname: KpiQueryErrors, exp_alerts: []}
      - {eval_time: 35m, alertname: KpiQueryErrors, exp_alerts: []}

  - name: only a KPI that is late for its own step and delay, with no stated reason, has stalled
    interval: 1m
    input_series:
      - {series: 'kpi_sidecar_last_scored_timestamp_seconds{job="s", instance="a", kpi="stuck"}', values: 0x20}
      - {series: 'kpi_sidecar_step_seconds{job="s", instance="a", kpi="stuck"}', values: 60x20}
      - {series: 'kpi_sidecar_delay_seconds{job="s", instance="a", kpi="stuck"}', values: 30x20}
      - {series: 'kpi_sidecar_last_scored_timestamp_seconds{job="s", instance="a", kpi="hourly"}', values: 0x20}
      - {series: 'kpi_sidecar_step_seconds{job="s", instance="a", kpi="hourly"}', values: 3600x20}
      - {series: 'kpi_sidecar_delay_seconds{job="s", instance="a", kpi="hourly"}', values: 30x20}
      - {series: 'kpi_sidecar_last_scored_timestamp_seconds{job="s", instance="a", kpi="delayed"}', values: 0x20}
      - {series: 'kpi_sidecar_step_seconds{job="s", instance="a", kpi="delayed"}', values: 60x20}
      - {series: 'kpi_sidecar_delay_seconds{job="s", instance="a", kpi="delayed"}', values: 1800x20}
      - {series: 'kpi_sidecar_last_scored_timestamp_seconds{job="s", instance="a", kpi="excused"}', values: 0x20}
      - {series: 'kpi_sidecar_step_seconds{job="s", instance="a", kpi="excused"}', values: 60x20}
      - {series: 'kpi_sidecar_delay_seconds{job="s", instance="a", kpi="excused"}', values: 30x20}
      - {series: 'kpi_sidecar_not_scoring{job="s", instance="a", kpi="excused", reason="no_data"}', values: 1x20}
    alert_rule_test:
      - eval_time: 15m
        alertname: KpiStalled
        exp_alerts:
          - exp_labels: {kpi: stuck, severity: critical}
            exp_annotations:
              summary: Scoring of stuck has stalled
              description: Its last score is 15m 0s old, and the sidecar states no reason.
              review_url: http://a/?kpi=stuck

  - name: slow cycles, dropped series, failed training and unusable labels, beside a healthy KPI
    interval: 1m
    input_series:
      - {series: 'kpi_sidecar_step_seconds{job="s", instance="a", kpi="k"}', values: 60x30}
      - {series: 'kpi_sidecar_cycle_duration_seconds{job="s", instance="a", kpi="k"}', values: 90x30}
      - {series: 'kpi_sidecar_series_dropped{job="s", instance="a", kpi="k"}', values: 7x30}
      - {series: 'kpi_sidecar_training_last_successful{job="s", instance="a", kpi="k"}', values: 0x30}
      - {series: 'kpi_sidecar_labels_unusable{job="s", instance="a", reason="unknown_kpi"}', values: 2x30}
      - {series: 'kpi_sidecar_step_seconds{job="s", instance="a", kpi="well"}', values: 60x30}
      - {series: 'kpi_sidecar_cycle_duration_seconds{job="s", instance="a", kpi="well"}', values: 50x30}
      - {series: 'kpi_sidecar_series_dropped{job="s", instance="a", kpi="well"}', values: 0x30}
      - {series: 'kpi_sidecar_training_last_successful{job="s", instance="a", kpi="well"}', values: 1x30}
    alert_rule_test:
      - eval_time: 15m
        alertname: KpiCycleSlow
        exp_alerts:
          - exp_labels: {kpi: k, severity: warning}
            exp_annotations:
              summary: k takes longer than its step to score
              description: A cycle takes 1.5 steps, so flags come late.
              review_url: http://a/?kpi=k
      - eval_time: 15m
        alertname: KpiSeriesDropped
        exp_alerts:
          - exp_labels: {kpi: k, severity: warning}
            exp_annotations:
              summary: Some series of k are not scored
              description: 7 series are beyond its max_series.
              review_url: http://a/?kpi=k
      - eval_time: 30m
        alertname: KpiTrainingFailing
        exp_alerts:
          - exp_labels: {kpi: k, severity: warning}
            exp_annotations:
              summary: Training of k fails
              description: The old model goes on scoring, and new labels have no effect on it.
              review_url: http://a/?kpi=k
      - eval_time: 30m
        alertname: KpiLabelsUnusable
        exp_alerts:
          - exp_labels: {reason: unknown_kpi, severity: info}
            exp_annotations:
              summary: Some annotations cannot be used
              description: 2 for the reason unknown_kpi. `kpi-sidecar check` lists them.
