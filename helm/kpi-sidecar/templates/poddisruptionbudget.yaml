{{- if gt (int .Values.replicas) 1 }}
{{- range $shard := until (int .Values.shards) }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "kpi-sidecar.shardName" (list $ $shard) }}
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{- include "kpi-sidecar.labels" $ | nindent 4 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "kpi-sidecar.shardSelector" (list $ $shard) | nindent 6 }}
{{- end }}
{{- end }}
