image:
  # No image is published: build the Dockerfile and push it to your registry.
  repository: kpi-sidecar
  tag: ""  # the chart's appVersion
  pullPolicy: IfNotPresent
imagePullSecrets: []
fullnameOverride: ""

# The sidecar's configuration file. The chart sets `listen` and `state_dir`. A change is reloaded
# without a restart. In `web.external_url`, `{shard}` stands for the shard's number.
config:
  prometheus:
    url: http://prometheus-operated:9090  # kube-prometheus-stack, in the same namespace
  kpis:
    - preset: node_cpu
    - preset: node_memory

# Existing Secrets, each mounted at /etc/kpi-sidecar/secrets/NAME, for tokens and certificates.
secrets: []
# Existing ConfigMaps, each mounted at /etc/kpi-sidecar/configmaps/NAME, for `config.kpi_files`.
configMaps: []

# Each KPI belongs to one shard, and each shard is a StatefulSet of `replicas` pods.
shards: 1
replicas: 1

persistence:
  enabled: true
  size: 10Gi
  storageClass: ""  # the cluster's default

service:
  type: ClusterIP
  port: 9877
  annotations: {}

resources:
  requests:
    cpu: 250m
    memory: 1Gi

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile:
    type: RuntimeDefault
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]

env: []
podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
affinity: {}  # by default, a shard's replicas prefer different nodes
priorityClassName: ""

# kube-prometheus-stack takes these two only with `labels: {release: <its release name>}`.
serviceMonitor:
  enabled: false
  labels: {}
  interval: 30s  # at most 1m, so that no flag is missed
prometheusRule:
  enabled: false
  labels: {}
  disabledAlerts: []

dashboards:
  enabled: false
  labels:
    grafana_dashboard: "1"
  annotations: {}

networkPolicy:
  enabled: false
  # Who may scrape and open the review page. By default, the pods of this namespace.
  from:
    - podSelector: {}
  # Egress rules, which must allow Prometheus and Grafana. DNS is added. Empty leaves egress open.
  egress: []
