# The whole stack on one machine, for a trial: docker compose -f deploy/compose/compose.yml up --build
# Grafana lets anyone in as an editor, so every port is published on loopback only.
name: kpi-sidecar

services:
  kpi-sidecar:
    build: ../..
    read_only: true
    cap_drop: [ALL]
    tmpfs: [/tmp]
    ports: ["127.0.0.1:9877:9877"]
    volumes:
      - ./kpi-sidecar:/etc/kpi-sidecar:ro
      - kpi-sidecar:/var/lib/kpi-sidecar
    stop_grace_period: 60s  # for its last save
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=35d
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../../rules/alerts.yml:/etc/prometheus/alerts.yml:ro
      - prometheus:/prometheus
    restart: unless-stopped

  alertmanager:
    image: prom/alertmanager:v0.28.1
    ports: ["127.0.0.1:9093:9093"]
    volumes:
      - ../../rules/examples/alertmanager.yml:/etc/alertmanager/alertmanager.yml:ro
    restart: unless-stopped

  node-exporter:
    image: prom/node-exporter:v1.9.1
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.1
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Editor
      PROMETHEUS_URL: http://prometheus:9090
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ../../grafana/provisioning:/etc/grafana/provisioning:ro
      - ../../grafana/dashboards:/etc/grafana/kpi-sidecar:ro
      - grafana:/var/lib/grafana
    restart: unless-stopped

volumes:
  grafana:
  kpi-sidecar:
  prometheus:
