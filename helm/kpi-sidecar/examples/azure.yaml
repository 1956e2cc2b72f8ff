# Azure Monitor's managed Prometheus, through Azure/aad-auth-proxy, which adds an Entra token to each request.
# The identity needs the role Monitoring Data Reader, and a federated credential for this service account.
serviceAccountName: kpi-sidecar
serviceAccount:
  annotations:
    azure.workload.identity/client-id: 00000000-0000-0000-0000-000000000000
podLabels:
  azure.workload.identity/use: "true"
extraContainers:
  - name: auth-proxy
    image: registry.example.org/aad-auth-proxy  # the project's release notes name its image
    env:
      - {name: TARGET_HOST, value: "https://EXAMPLE.westeurope.prometheus.monitor.azure.com"}
      - {name: AUDIENCE, value: "https://prometheus.monitor.azure.com/.default"}
      - {name: LISTENING_PORT, value: "8082"}
networkPolicy:
  enabled: true  # without it, other pods could use the identity through the proxy's port
config:
  prometheus:
    url: http://127.0.0.1:8082
  incidents:
    group_by: [[namespace, container], instance, job]
