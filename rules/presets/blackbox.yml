# KPIs for blackbox_exporter, one series for each probed target of a job. Use one as `- preset: blackbox_up`.
kpis:
  # 0 while the probe fails. The duration lets a single failure pass.
  - name: blackbox_up
    query: min by (job, instance) (probe_success{})
    unit: short
    direction: down
    bounds: {min: 1}
    min_duration: 1m

  # How long a probe takes.
  - name: blackbox_latency
    query: max by (job, instance) (avg_over_time(probe_duration_seconds{}[3m]))
    unit: s
    direction: up
    min_deviation: 0.05
    min_duration: 3m
