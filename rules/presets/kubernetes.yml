# KPIs for Kubernetes workloads, from cAdvisor and kube-state-metrics. Use one as `- preset: k8s_cpu`.
# They are summed by namespace and container, not by pod, so that a rollout keeps the history.
kpis:
  # Cores in use.
  - name: k8s_cpu
    query: sum by (namespace, container) (rate(container_cpu_usage_seconds_total{container!="", container!="POD"}[3m]))
    unit: suffix:cores
    min_deviation: 0.1
    min_duration: 5m

  # The working set of the largest replica, in bytes.
  - name: k8s_memory
    query: max by (namespace, container) (container_memory_working_set_bytes{container!="", container!="POD"})
    unit: bytes
    direction: up
    min_deviation: 20%
    min_duration: 5m

  # The share of CPU periods that were throttled. Only containers with a CPU limit have it.
  - name: k8s_throttling
    query: >-
      sum by (namespace, container) (rate(container_cpu_cfs_throttled_periods_total{container!=""}[3m]))
      / sum by (namespace, container) (rate(container_cpu_cfs_periods_total{container!=""}[3m]))
    unit: percentunit
    direction: up
    min_deviation: 0.1
    min_duration: 5m

  # Restarts in the past ten minutes.
  - name: k8s_restarts
    query: sum by (namespace, container) (increase(kube_pod_container_status_restarts_total{}[10m]))
    unit: short
    direction: up
    min_deviation: 1.5

  # Replicas that a Deployment lacks. The duration lets a rollout pass.
  - name: k8s_unavailable_replicas
    query: max by (namespace, deployment) (kube_deployment_status_replicas_unavailable{})
    unit: short
    direction: up
    min_duration: 10m

  # Pods that wait to be scheduled or started.
  - name: k8s_pending_pods
    query: sum by (namespace) (kube_pod_status_phase{phase="Pending"})
    unit: short
    direction: up
    min_duration: 10m
