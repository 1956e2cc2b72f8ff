prometheus:
  url: http://prometheus:9090
grafana:
  url: http://grafana:3000
web:
  external_url: http://localhost:9877
  # Marking on the review page needs a token here, because the container listens beyond loopback.
  # Put one in a file beside this one, and name it:
  # token_file: web-token
incidents:
  group_by: [instance]
kpis:
  - preset: node_cpu
  - preset: node_memory
  - preset: node_load
