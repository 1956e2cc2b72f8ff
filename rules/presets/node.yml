# KPIs for node-exporter, one series a machine unless noted. Use one as `- preset: node_cpu`.
# In every preset file each metric is written with braces, which is where `selector` goes.
kpis:
  # The share of CPU time that is not idle.
  - name: node_cpu
    query: 1 - avg by (instance) (rate(node_cpu_seconds_total{mode="idle"}[3m]))
    unit: percentunit
    direction: up
    min_deviation: 0.1
    min_duration: 2m

  # The share of memory that is not available to programs.
  - name: node_memory
    query: 1 - min by (instance) (node_memory_MemAvailable_bytes{} / node_memory_MemTotal_bytes{})
    unit: percentunit
    direction: up
    min_deviation: 0.05
    min_duration: 2m

  # Load for each core.
  - name: node_load
    query: max by (instance) (node_load1{}) / count by (instance) (node_cpu_seconds_total{mode="idle"})
    unit: short
    direction: up
    min_deviation: 0.5
    min_duration: 2m

  # The share of each file system that is in use.
  - name: node_filesystem
    query: >-
      1 - min by (instance, mountpoint) (
      node_filesystem_avail_bytes{fstype!~"tmpfs|ramfs|squashfs|nsfs"}
      / (node_filesystem_size_bytes{fstype!~"tmpfs|ramfs|squashfs|nsfs"} > 0))
    unit: percentunit
    direction: up
    min_deviation: 0.02

  # The share of time that the busiest disk is at work.
  - name: node_disk_busy
    query: max by (instance) (rate(node_disk_io_time_seconds_total{}[3m]))
    unit: percentunit
    direction: up
    min_deviation: 0.2
    min_duration: 5m

  # Bytes a second, without loopback and container interfaces.
  - name: node_network_receive
    query: sum by (instance) (rate(node_network_receive_bytes_total{device!~"lo|veth.*|cali.*|lxc.*|docker.*|br-.*"}[3m]))
    unit: Bps
    min_deviation: 100000
    min_duration: 5m

  - name: node_network_transmit
    query: sum by (instance) (rate(node_network_transmit_bytes_total{device!~"lo|veth.*|cali.*|lxc.*|docker.*|br-.*"}[3m]))
    unit: Bps
    min_deviation: 100000
    min_duration: 5m
