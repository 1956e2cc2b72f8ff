# The parts of a Prometheus configuration that concern kpi-sidecar.
global:
  evaluation_interval: 15s

rule_files:
  - ../alerts.yml

scrape_configs:
  - job_name: kpi-sidecar
    # Keep this at 1m or less, because a flag may stay up for only two minutes.
    scrape_interval: 15s
    # A series' own labels, such as `namespace` and `pod`, must reach the alert unchanged.
    honor_labels: true
    # List every shard and replica. Do not add a label that tells them apart, such as `pod`. The
    # alerts drop only `job` and `instance`, so each replica would page.
    static_configs:
      - targets: [127.0.0.1:9877]

alerting:
  alertmanagers:
    - static_configs:
        - targets: [127.0.0.1:9093]
