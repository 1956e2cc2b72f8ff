# promtool test rules rules/tests/*.yml
rule_files: [../alerts.yml]
evaluation_interval: 1m

tests:
  - name: a flag fires at once with its finding and links, its neighbour stays quiet, and it resolves at once
    interval: 1m
    input_series:
      - series: kpi_anomaly_flag{job="kpi-sidecar", instance="a:9877", kpi="orders", exported_instance="db:9100", team="pay & go"}
        values: 0x2 1x2 0x2
      - series: kpi_anomaly_info{job="kpi-sidecar", instance="a:9877", kpi="orders", exported_instance="db:9100", team="pay & go", kpi_finding="It was 12."}
        values: _ _ _ 180x2 stale
      - {series: 'kpi_annotation_info{kpi="orders", name="runbook_url", text="https://wiki.example/orders"}', values: 1x8}
      - {series: 'kpi_annotation_info{kpi="orders", name="owner", text="Ana"}', values: 1x8}
      - {series: 'kpi_grouped{kpi="orders"}', values: 0x8}
      - series: kpi_anomaly_flag{job="kpi-sidecar", instance="a:9877", kpi="orders", exported_instance="db2:9100", team="pay & go"}
        values: 0x8
      - series: kpi_sidecar_step_seconds{job="kpi-sidecar", instance="a:9877", kpi="orders", team="pay & go"}
        values: 60x8
      - series: kpi_sidecar_page_info{job="kpi-sidecar", instance="a:9877", url="https://example.org/kpis"}
        values: 1x8
    alert_rule_test:
      - {eval_time: 2m, alertname: KpiAnomaly}
      - eval_time: 3m
        alertname: KpiAnomaly
        exp_alerts:
          - exp_labels: {kpi: orders, exported_instance: "db:9100", team: pay & go, severity: warning}
            exp_annotations:
              summary: orders is anomalous
              description: It was 12.
              runbook_url: https://wiki.example/orders
              notes: "owner: Ana\n"
              review_url: https://example.org/kpis/?kpi=orders&time=180&series=exported_instance%3Ddb%3A9100&series=team%3Dpay+%26+go
      - {eval_time: 6m, alertname: KpiAnomaly}

  - name: a KPI's own severity is kept, quotes stay text, and the link falls back to the scraped address
    interval: 1m
    input_series:
      - series: kpi_anomaly_flag{job="kpi-sidecar", instance="a:9877", kpi="orders", severity="critical", path="\"} or {{x}}"}
        values: "1"
      - series: kpi_anomaly_info{job="kpi-sidecar", instance="a:9877", kpi="orders", severity="critical", path="\"} or {{x}}", kpi_finding="{{x}} was 0.25."}
        values: "0"
      - series: kpi_sidecar_step_seconds{job="kpi-sidecar", instance="a:9877", kpi="orders", severity="critical"}
        values: "60"
    alert_rule_test:
      - eval_time: 0m
        alertname: KpiAnomaly
        exp_alerts:
          - exp_labels: {kpi: orders, severity: critical, path: '"} or {{x}}'}
            exp_annotations:
              summary: orders is anomalous
              description: "{{x}} was 0.25."
              runbook_url: ""
              notes: ""
              review_url: http://a:9877/?kpi=orders&time=0&series=path%3D%22%7D+or+%7B%7Bx%7D%7D

  # ALERTS_FOR_STATE holds the time at which the alert began: it would move if the alert came anew.
  - name: replicas are one alert, which outlives one of them and follows the survivor down
    interval: 1m
    input_series:
      - series: kpi_anomaly_flag{job="kpi-sidecar", instance="a:9877", kpi="orders"}
        values: 0 1x3 stale
      - series: kpi_anomaly_flag{job="kpi-sidecar", instance="b:9877", kpi="orders"}
        values: 0 0 1x4 0
    promql_expr_test:
      - expr: ALERTS_FOR_STATE{alertname="KpiAnomaly"}
        eval_time: 6m
        exp_samples:
          - {labels: 'ALERTS_FOR_STATE{alertname="KpiAnomaly", kpi="orders", severity="warning"}', value: 60}
    alert_rule_test:
      - {eval_time: 7m, alertname: KpiAnomaly}

  - name: a restart under a new address neither resolves nor repeats the alert
    interval: 1m
    input_series:
      - series: kpi_anomaly_flag{job="kpi-sidecar", instance="10.0.0.1:9877", kpi="orders"}
        values: 0 1x2 stale
      - series: kpi_anomaly_flag{job="kpi-sidecar", instance="10.0.0.2:9877", kpi="orders"}
        values: _ _ _ _ _ _ _ _ 1x5
    promql_expr_test:
      - expr: ALERTS_FOR_STATE{alertname="KpiAnomaly"}
        eval_time: 12m
        exp_samples:
          - {labels: 'ALERTS_FOR_STATE{alertname="KpiAnomaly", kpi="orders", severity="warning"}', value: 60}

  - name: a flag that nobody exports any more does not fire for ever
    interval: 1m
    input_series:
      - series: kpi_anomaly_flag{job="kpi-sidecar", instance="a:9877", kpi="orders"}
        values: 1x2 stale
    alert_rule_test:
      - {eval_time: 8m, alertname: KpiAnomaly}

  - name: a fleet alert is one alert for two replicas, and lasts until its series recover
    interval: 1m
    input_series:
      - series: kpi_fleet_anomaly_flag{job="kpi-sidecar", instance="a:9877", kpi="cpu", zone="eu"}
        values: 0 1x1 0x20
      - series: kpi_fleet_anomaly_flag{job="kpi-sidecar", instance="b:9877", kpi="cpu", zone="eu"}
        values: 0 1x1 0x20
      - series: kpi_fleet_anomaly_flag{job="kpi-sidecar", instance="a:9877", kpi="cpu", zone="us"}
        values: 0x23
      - series: kpi_sidecar_series{job="kpi-sidecar", instance="a:9877", kpi="cpu"}
        values: 20x23
      - series: kpi_sidecar_step_seconds{job="kpi-sidecar", instance="a:9877", kpi="cpu"}
        values: 60x23
      - series: kpi_anomaly_flag{job="kpi-sidecar", instance="a:9877", kpi="cpu", zone="eu", pod="1"}
        values: 0 1x22
      - series: kpi_anomaly_flag{job="kpi-sidecar", instance="a:9877", kpi="cpu", zone="eu", pod="2"}
        values: 0 1x14 0x2 1x4
    alert_rule_test:
      - {eval_time: 0m, alertname: KpiFleetAnomaly}
      - eval_time: 15m
        alertname: KpiFleetAnomaly
        exp_alerts:
          - exp_labels: {kpi: cpu, zone: eu, severity: warning}
            exp_annotations:
              summary: Many series of cpu changed together
              description: The review page lists the series that drive the event.
              runbook_url: ""
              notes: ""
              review_url: http://a:9877/?kpi=cpu&time=900&series=zone%3Deu
      - {eval_time: 16m, alertname: KpiFleetAnomaly}
      # Flagged series keep a fleet alert up; they never raise one.
      - {eval_time: 22m, alertname: KpiFleetAnomaly}

  - name: a few flagged series of a large fleet do not prolong its alert
    interval: 1m
    input_series:
      - series: kpi_fleet_anomaly_flag{job="kpi-sidecar", instance="a:9877", kpi="cpu"}
        values: 1x1 0x2
      - series: kpi_sidecar_series{job="kpi-sidecar", instance="a:9877", kpi="cpu"}
        values: 1000x4
      - series: kpi_anomaly_flag{job="kpi-sidecar", instance="a:9877", kpi="cpu", pod="1"}
        values: 1x4
      - series: kpi_anomaly_flag{job="kpi-sidecar", instance="a:9877", kpi="cpu", pod="2"}
        values: 1x4
    alert_rule_test:
      - {eval_time: 2m, alertname: KpiFleetAnomaly}
