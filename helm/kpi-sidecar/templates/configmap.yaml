{{- range $shard := until (int .Values.shards) }}
{{- $config := deepCopy $.Values.config }}
{{- $_ := set $config "listen" ":9877" }}
{{- $_ := set $config "state_dir" "/var/lib/kpi-sidecar/state" }}
{{- with ($config.web).external_url }}
{{- $_ := set $config.web "external_url" (replace "{shard}" (toString $shard) .) }}
{{- end }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "kpi-sidecar.shardName" (list $ $shard) }}
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{- include "kpi-sidecar.labels" $ | nindent 4 }}
data:
  kpi-sidecar.yml: | {{- toYaml $config | nindent 4 }}
{{- end }}
