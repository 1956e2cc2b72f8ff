# A KPI that every Prometheus has. Use it as `- preset: targets_up`.
kpis:
  # The targets of each job that answer. The duration lets a restart pass.
  - name: targets_up
    query: sum by (job) (up{})
    unit: short
    direction: down
    min_duration: 5m
