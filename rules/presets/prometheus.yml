# A KPI that every Prometheus has. Use it as `- preset: targets_up`.
kpis:
  # The targets of each job that answer. A loss of some targets shows after five minutes, so a rolling
  # restart passes. The second factor is 0 once all of them have been down for a minute, which breaks the bound.
  # The sidecar's own job is left out: it has its own alerts, and would page after each of its restarts.
  - name: targets_up
    query: >-
      (max_over_time(sum by (job) (up{})[5m:15s]) or sum by (job) (up{}))
      * max by (job) (max_over_time(up{job!~".*kpi-sidecar.*"}[1m]) > 0 or up{job!~".*kpi-sidecar.*"} offset 1m)
    unit: short
    direction: down
    bounds: {min: 1}
    min_duration: 0s
    delay: 5s  # the query looks a minute back, so it need not wait for the newest scrape
