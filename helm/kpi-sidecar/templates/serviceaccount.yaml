{{- if include "kpi-sidecar.makesServiceAccount" . }}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ include "kpi-sidecar.serviceAccountName" . | quote }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "kpi-sidecar.labels" . | nindent 4 }}
  annotations: {{- toYaml (.Values.serviceAccount.annotations | default dict) | nindent 4 }}
automountServiceAccountToken: false
{{- end }}
