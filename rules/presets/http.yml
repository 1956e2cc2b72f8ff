# Rate, errors and latency of HTTP servers, one series a job, under three naming conventions.
# Use one as `- preset: http_requests`.
#
# The error ratios count a job that has never had an error as 0 (`or 0 * ...`), so that its first
# error is a departure. A job with no status in the label gets no series, and does not read as healthy.
# With no requests they are 0/0, which the sidecar takes as a gap.
kpis:
  # Prometheus client libraries, with the status in `code`, `status` or `status_code`.
  - name: http_requests
    query: sum by (job) (rate(http_requests_total{}[3m]))
    unit: reqps
    min_deviation: 10%

  - name: http_errors
    query: >-
      (sum by (job) (rate(http_requests_total{code=~"5.."}[3m]))
      or sum by (job) (rate(http_requests_total{status=~"5.."}[3m]))
      or sum by (job) (rate(http_requests_total{status_code=~"5.."}[3m]))
      or 0 * sum by (job) (rate(http_requests_total{code=~"[1-5].."}[3m]))
      or 0 * sum by (job) (rate(http_requests_total{status=~"[1-5].."}[3m]))
      or 0 * sum by (job) (rate(http_requests_total{status_code=~"[1-5].."}[3m])))
      / sum by (job) (rate(http_requests_total{}[3m]))
    unit: percentunit
    direction: up
    min_deviation: 0.005

  - name: http_latency_p95
    query: histogram_quantile(0.95, sum by (job, le) (rate(http_request_duration_seconds_bucket{}[3m])))
    unit: s
    direction: up
    min_deviation: 20%
    min_duration: 2m

  # OpenTelemetry.
  - name: otel_http_requests
    query: sum by (job) (rate(http_server_request_duration_seconds_count{}[3m]))
    unit: reqps
    min_deviation: 10%

  - name: otel_http_errors
    query: >-
      (sum by (job) (rate(http_server_request_duration_seconds_count{http_response_status_code=~"5.."}[3m]))
      or 0 * sum by (job) (rate(http_server_request_duration_seconds_count{http_response_status_code=~"[1-5].."}[3m])))
      / sum by (job) (rate(http_server_request_duration_seconds_count{}[3m]))
    unit: percentunit
    direction: up
    min_deviation: 0.005

  - name: otel_http_latency_p95
    query: histogram_quantile(0.95, sum by (job, le) (rate(http_server_request_duration_seconds_bucket{}[3m])))
    unit: s
    direction: up
    min_deviation: 20%
    min_duration: 2m

  # Spring Boot and Micrometer. Latency needs `percentiles-histogram` turned on.
  - name: spring_http_requests
    query: sum by (job) (rate(http_server_requests_seconds_count{}[3m]))
    unit: reqps
    min_deviation: 10%

  - name: spring_http_errors
    query: >-
      (sum by (job) (rate(http_server_requests_seconds_count{status=~"5.."}[3m]))
      or 0 * sum by (job) (rate(http_server_requests_seconds_count{status=~"[1-5].."}[3m])))
      / sum by (job) (rate(http_server_requests_seconds_count{}[3m]))
    unit: percentunit
    direction: up
    min_deviation: 0.005

  - name: spring_http_latency_p95
    query: histogram_quantile(0.95, sum by (job, le) (rate(http_server_requests_seconds_bucket{}[3m])))
    unit: s
    direction: up
    min_deviation: 20%
    min_duration: 2m
