# examples/ has values for kube-prometheus-stack, and for Amazon's and Azure's managed Prometheus.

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
  # One page for each host or workload. It is no default, since Alertmanager needs a route for it.
  # incidents:
  #   group_by: [[namespace, container], instance, job]

# Existing Secrets, each mounted at /etc/kpi-sidecar/secrets/NAME, for tokens and certificates.
secrets: []
# Existing ConfigMaps, each mounted at /etc/kpi-sidecar/configmaps/NAME, for `kpi_files` and calendars.
configMaps: []

# Each KPI belongs to one shard, and each shard is a StatefulSet of `replicas` pods.
shards: 1
replicas: 1

# Kubernetes cannot change these in place: `helm upgrade` says what to do.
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

# The account that the pods run as. Without it, the one that the chart makes, or the namespace's default.
serviceAccountName: ""
serviceAccount:
  create: false
  annotations: {}  # with any, the account is made

# Such as a proxy that signs requests. One that has no `securityContext` gets the one above.
extraContainers: []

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
