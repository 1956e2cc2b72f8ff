# Only for a Grafana that has no Prometheus data source yet. Set PROMETHEUS_URL in its environment.
apiVersion: 1
datasources:
  - name: Prometheus
    uid: prometheus
    type: prometheus
    access: proxy
    url: $PROMETHEUS_URL
    isDefault: true
