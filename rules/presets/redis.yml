# KPIs for redis_exporter, one series a server. Use one as `- preset: redis_up`.
kpis:
  # 0 while the exporter cannot reach Redis. The duration lets a restart pass.
  - name: redis_up
    query: min by (instance) (redis_up{})
    unit: short
    direction: down
    bounds: {min: 1}
    min_duration: 1m

  - name: redis_commands
    query: sum by (instance) (rate(redis_commands_processed_total{}[3m]))
    unit: ops
    min_deviation: 20%
    min_duration: 2m

  # The mean time that Redis spends on a command.
  - name: redis_latency
    query: >-
      sum by (instance) (rate(redis_commands_duration_seconds_total{}[3m]))
      / sum by (instance) (rate(redis_commands_total{}[3m]))
    unit: s
    direction: up
    min_deviation: 0.001
    min_duration: 2m

  - name: redis_memory
    query: max by (instance) (redis_memory_used_bytes{})
    unit: bytes
    direction: up
    min_deviation: 20%
    min_duration: 5m

  - name: redis_clients
    query: max by (instance) (redis_connected_clients{})
    unit: short
    min_deviation: 10
    min_duration: 5m

  # The share of look-ups that find their key.
  - name: redis_hit_ratio
    query: >-
      sum by (instance) (rate(redis_keyspace_hits_total{}[3m]))
      / sum by (instance) (rate(redis_keyspace_hits_total{}[3m]) + rate(redis_keyspace_misses_total{}[3m]))
    role: resource
    unit: percentunit
    direction: down
    min_deviation: 0.1
    min_duration: 5m

  # Keys a second that are dropped because the memory is full.
  - name: redis_evictions
    query: sum by (instance) (rate(redis_evicted_keys_total{}[3m]))
    unit: ops
    direction: up
    min_deviation: 1
    min_duration: 5m

  # Connections a second that are refused because of `maxclients`.
  - name: redis_rejected_connections
    query: sum by (instance) (rate(redis_rejected_connections_total{}[3m]))
    unit: ops
    direction: up
