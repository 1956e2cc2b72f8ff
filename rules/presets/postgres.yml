# KPIs for postgres_exporter, one series a server. Use one as `- preset: postgres_up`.
kpis:
  # 0 while the exporter cannot reach PostgreSQL. The duration lets a restart pass.
  - name: postgres_up
    query: min by (instance) (pg_up{})
    unit: short
    direction: down
    bounds: {min: 1}
    min_duration: 1m

  - name: postgres_commits
    query: sum by (instance) (rate(pg_stat_database_xact_commit{}[3m]))
    unit: ops
    min_deviation: 20%
    min_duration: 2m

  # The share of transactions that are rolled back.
  - name: postgres_rollbacks
    query: >-
      sum by (instance) (rate(pg_stat_database_xact_rollback{}[3m]))
      / sum by (instance) (rate(pg_stat_database_xact_rollback{}[3m]) + rate(pg_stat_database_xact_commit{}[3m]))
    unit: percentunit
    direction: up
    min_deviation: 0.02
    min_duration: 2m

  # The share of `max_connections` that is in use.
  - name: postgres_connections
    query: sum by (instance) (pg_stat_database_numbackends{}) / max by (instance) (pg_settings_max_connections{})
    unit: percentunit
    direction: up
    min_deviation: 0.1
    min_duration: 2m

  # The share of blocks that are found in shared buffers.
  - name: postgres_hit_ratio
    query: >-
      sum by (instance) (rate(pg_stat_database_blks_hit{}[3m]))
      / sum by (instance) (rate(pg_stat_database_blks_hit{}[3m]) + rate(pg_stat_database_blks_read{}[3m]))
    unit: percentunit
    direction: down
    min_deviation: 0.1
    min_duration: 5m

  # Deadlocks in the past ten minutes.
  - name: postgres_deadlocks
    query: sum by (instance) (increase(pg_stat_database_deadlocks{}[10m]))
    unit: short
    direction: up
    min_deviation: 1.5

  # The age of the oldest open transaction.
  - name: postgres_longest_transaction
    query: max by (instance) (pg_stat_activity_max_tx_duration{})
    role: resource
    unit: s
    direction: up
    min_deviation: 60
    min_duration: 5m
