{{- if .Values.dashboards.enabled }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "kpi-sidecar.fullname" . }}-dashboards
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "kpi-sidecar.labelsWith" (list . .Values.dashboards.labels) | nindent 4 }}
  annotations: {{- toYaml .Values.dashboards.annotations | nindent 4 }}
data:
  {{- /* Grafana's loader puts the files of all ConfigMaps in one folder, hence the prefix. */}}
  {{- range $path, $_ := .Files.Glob "files/dashboards/*.json" }}
  kpi-sidecar-{{ base $path }}: | {{- $.Files.Get $path | trim | nindent 4 }}
  {{- end }}
{{- end }}
