# Lists every pod, ready or not, so that Prometheus also scrapes a pod that is still reading its history.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "kpi-sidecar.fullname" . }}-pods
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "kpi-sidecar.labels" . | nindent 4 }}
    app.kubernetes.io/component: metrics
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {{- include "kpi-sidecar.selector" . | nindent 4 }}
  ports:
    - {name: http, port: 9877, targetPort: http}
{{- range $shard := until (int .Values.shards) }}
---
# The review page of one shard, which shows that shard's KPIs.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "kpi-sidecar.shardName" (list $ $shard) }}
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{- include "kpi-sidecar.labels" $ | nindent 4 }}
    app.kubernetes.io/component: review-page
  annotations: {{- toYaml $.Values.service.annotations | nindent 4 }}
spec:
  type: {{ $.Values.service.type }}
  sessionAffinity: ClientIP
  selector: {{- include "kpi-sidecar.shardSelector" (list $ $shard) | nindent 4 }}
  ports:
    - {name: http, port: {{ int $.Values.service.port }}, targetPort: http}
{{- end }}
