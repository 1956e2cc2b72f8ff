{{- if .Values.serviceMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ include "kpi-sidecar.fullname" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "kpi-sidecar.labelsWith" (list . .Values.serviceMonitor.labels) | nindent 4 }}
spec:
  selector:
    matchLabels: {{- include "kpi-sidecar.selector" . | nindent 6 }}
      app.kubernetes.io/component: metrics
  endpoints:
    - port: http
      interval: {{ .Values.serviceMonitor.interval }}
      honorLabels: true
      relabelings:
        - action: replace
          targetLabel: job
          replacement: {{ include "kpi-sidecar.fullname" . }}
        # A pod keeps its name when it restarts, but not its address, so this keeps its series the same.
        - action: replace
          sourceLabels: [__meta_kubernetes_pod_name]
          targetLabel: instance
          replacement: ${1}.{{ include "kpi-sidecar.fullname" . }}-pods.{{ .Release.Namespace }}.svc:9877
        # The operator adds these labels. They would make each replica page separately, and they could be
        # mistaken for the labels of the series that is scored.
        - action: labeldrop
          regex: namespace|service|pod|container|endpoint
{{- end }}
