# The parts of a Prometheus configuration that concern kpi-sidecar.
global:
  evaluation_interval: 15s

rule_files:
  - ../alerts.yml

scrape_configs:
  - job_name: kpi-sidecar
    # A flag stays up for at least two minutes: keep this at 1m or less.
    scrape_interval: 15s
    # A series' own labels, such as `namespace` and `pod`, must reach the alert unchanged.
    honor_labels: true
    # List every shard and replica. Add no label that tells them apart: the alerts drop only `job`
    # and `instance`, and would page once for each value of any other.
    static_configs:
      - targets: [127.0.0.1:9877]

alerting:
  alertmanagers:
    - static_configs:
        - targets: [127.0.0.1:9093]
