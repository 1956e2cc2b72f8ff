# A stored history is known by its query. These presets have been improved since they were released, and
# give the same points as before in normal times, so their histories are still known by the first queries.
targets_up: sum by (job) (up{})
http_errors: (sum by (job) (rate(http_requests_total{code=~"5.."}[3m])) or sum by (job) (rate(http_requests_total{status=~"5.."}[3m]))
  or 0 * sum by (job) (rate(http_requests_total{}[3m]))) / sum by (job) (rate(http_requests_total{}[3m]))
otel_http_errors: (sum by (job) (rate(http_server_request_duration_seconds_count{http_response_status_code=~"5.."}[3m]))
  or 0 * sum by (job) (rate(http_server_request_duration_seconds_count{}[3m]))) / sum by (job) (rate(http_server_request_duration_seconds_count{}[3m]))
spring_http_errors: (sum by (job) (rate(http_server_requests_seconds_count{status=~"5.."}[3m])) or 0 *
  sum by (job) (rate(http_server_requests_seconds_count{}[3m]))) / sum by (job) (rate(http_server_requests_seconds_count{}[3m]))
node_memory: 1 - max by (instance) (node_memory_MemAvailable_bytes{} / node_memory_MemTotal_bytes{})
node_filesystem: 1 - max by (instance, mountpoint) ( node_filesystem_avail_bytes{fstype!~"tmpfs|ramfs|squashfs|nsfs"}
  / (node_filesystem_size_bytes{fstype!~"tmpfs|ramfs|squashfs|nsfs"} > 0))
