global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: kpi-sidecar
    honor_labels: true
    static_configs:
      - targets: [kpi-sidecar:9877]
  - job_name: node
    static_configs:
      - targets: [node-exporter:9100]

alerting:
  alertmanagers:
    - static_configs:
        - targets: [alertmanager:9093]
