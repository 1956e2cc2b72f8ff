# A KPI that every Prometheus has. Use it as `- preset: targets_up`.
kpis:
  # The targets of each job that answer. A loss of some targets shows after 5 minutes, so a rolling restart
  # passes. A loss of all of them shows as 0 after 45 seconds, and breaks the bound.
  # The sidecar's own job is left out: it has its own alerts, and would page after each of its restarts.
  - name: targets_up
    query: >-
      max_over_time(sum by (job) (up{job!~".*kpi-sidecar.*"})[5m:15s])
      * max_over_time(max by (job) (up{})[45s:5s])
    unit: short
    direction: down
    bounds: {min: 1}
    min_duration: 0s
    delay: 10s  # a scrape that has not arrived yet only repeats the one before it
