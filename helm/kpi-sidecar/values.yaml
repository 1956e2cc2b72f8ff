# examples/ has values for kube-prometheus-stack, and for Amazon's and Azure's managed Prometheus.

image:
  # No image is published: build the Dockerfile and push it to your registry.
  repository: kpi-sidecar
  tag: ""  # defaults to the chart's appVersion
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
  # Uncomment this to get one page for each host or workload, instead of one for each series.
  # It is off by default, because Alertmanager needs the route in rules/examples/alertmanager.yml.
  # incidents:
  #   group_by: [[namespace, container], instance, job]

# Existing Secrets, each mounted at /etc/kpi-sidecar/secrets/NAME, for tokens and certificates.
secrets: []
# Existing ConfigMaps, each mounted at /etc/kpi-sidecar/configmaps/NAME, for `kpi_files` and calendars.
configMaps: []

# Each KPI belongs to one shard, and each shard is a StatefulSet of `replicas` pods.
shards: 1
replicas: 1

# The volume for history, models and labels. Kubernetes cannot change it on an existing StatefulSet,
# so after a change `helm upgrade` stops and prints the commands to run.
persistence:
  enabled: true
  size: 10Gi
  storageClass: ""  # defaults to the cluster's storage class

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

# The ServiceAccount of the pods. If empty, they use the one that the chart creates, or else the namespace's default.
serviceAccountName: ""
serviceAccount:
  create: false
  annotations: {}  # setting any annotation also creates the account

# More containers for each pod, such as a proxy that signs requests.
# A container without its own `securityContext` gets the one above.
extraContainers: []

env: []
podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
affinity: {}  # by default, a shard's replicas prefer different nodes
priorityClassName: ""

# kube-prometheus-stack only picks up the ServiceMonitor and the PrometheusRule if they have
# `labels: {release: <the stack's release name>}`.
serviceMonitor:
  enabled: false
  labels: {}
  interval: 30s  # at most 1m, so that no flag is missed
prometheusRule:
  enabled: false
  labels: {}
  disabledAlerts: []  # the names of shipped alerts to leave out

# A ConfigMap with the Grafana dashboards, for Grafana's dashboard loader.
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
  # Egress rules, which must allow Prometheus and Grafana. The chart adds DNS.
  # If the list is empty, all egress is allowed.
  egress: []
