apiVersion: 1
providers:
  - name: kpi-sidecar
    folder: KPI sidecar
    type: file
    # Deleting a dashboard deletes the annotations made on it, and those are your labels.
    disableDeletion: true
    options:
      path: /etc/grafana/kpi-sidecar
