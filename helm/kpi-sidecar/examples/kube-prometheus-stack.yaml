# Values for running beside a kube-prometheus-stack whose release is called `stack`, in the same namespace.
# The stack itself also needs the values in rules/examples/kube-prometheus-stack.yml.
image:
  repository: registry.example.org/kpi-sidecar
secrets: [kpi-tokens]
config:
  prometheus:
    url: http://prometheus-operated:9090
  grafana:
    url: http://stack-grafana
    token_file: /etc/kpi-sidecar/secrets/kpi-tokens/grafana
    event_tags: [deploy]
  web:
    token_file: /etc/kpi-sidecar/secrets/kpi-tokens/web
    external_url: https://kpis.example.org
  incidents:
    group_by: [[namespace, container], instance, job]
  kpis:
    - preset: node_cpu
    - preset: node_memory
    - {preset: k8s_restarts, selector: 'namespace="shop"'}
serviceMonitor: {enabled: true, labels: {release: stack}}
prometheusRule: {enabled: true, labels: {release: stack}}
dashboards: {enabled: true}
