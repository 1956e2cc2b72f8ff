# The alerts that wait for hours, apart so that they can be evaluated less often.
rule_files: [../alerts.yml]
evaluation_interval: 20m

tests:
  - name: a backfill that does not end
    interval: 4m
    input_series:
      - {series: 'kpi_sidecar_not_scoring{job="s", instance="a", kpi="wide", reason="backfilling"}', values: 1x30}
    alert_rule_test:
      - {eval_time: 100m, alertname: KpiBackfillSlow}
      - eval_time: 120m
        alertname: KpiBackfillSlow
        exp_alerts:
          - exp_labels: {kpi: wide, severity: warning}
            exp_annotations:
              summary: wide has been reading its history for two hours
              description: Until that ends, it is scored from the newest hours at best.
              review_url: ""

  - name: a KPI that never gets a score
    interval: 4m
    input_series:
      - {series: 'kpi_sidecar_not_scoring{job="s", instance="a", kpi="errors", reason="warming_up"}', values: 1x45}
    alert_rule_test:
      - {eval_time: 160m, alertname: KpiWarmingUpSlow}
      - eval_time: 180m
        alertname: KpiWarmingUpSlow
        exp_alerts:
          - exp_labels: {kpi: errors, severity: warning}
            exp_annotations:
              summary: errors has been warming up for three hours
              description: None of its series is scored. The review page says what it is waiting for.
              review_url: ""

  - name: a preference that is unmet, and one that cannot be measured yet
    interval: 4m
    input_series:
      - {series: 'kpi_sidecar_preference{job="s", instance="a", kpi="k", state="unmet"}', values: 1x90}
      - {series: 'kpi_sidecar_preference{job="s", instance="a", kpi="new", state="unmet"}', values: 0x90}
      - {series: 'kpi_sidecar_preference{job="s", instance="a", kpi="new", state="unknown"}', values: 1x90}
    alert_rule_test:
      - eval_time: 6h
        alertname: KpiAccuracyUnmet
        exp_alerts:
          - exp_labels: {kpi: k, severity: info}
            exp_annotations:
              summary: k misses its accuracy preference
              description: Measured on your labels, no threshold gives both the precision and the recall asked for.
              review_url: ""
