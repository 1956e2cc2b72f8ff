{{- if .Values.prometheusRule.enabled }}
{{- $groups := (.Files.Get "files/alerts.yml" | fromYaml).groups | required "files/alerts.yml is a link to rules/alerts.yml: use the chart in its checkout, or `helm package` it there" }}
{{- $unknown := .Values.prometheusRule.disabledAlerts }}
{{- range $group := $groups }}
{{- $kept := list }}
{{- range $group.rules }}
{{- $unknown = without $unknown (.alert | default "") }}
{{- if not (has (.alert | default "") $.Values.prometheusRule.disabledAlerts) }}{{ $kept = append $kept . }}{{ end }}
{{- end }}
{{- $_ := set $group "rules" $kept }}
{{- end }}
{{- with $unknown }}{{ fail (printf "prometheusRule.disabledAlerts: there is no alert %s" (join ", " .)) }}{{ end }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "kpi-sidecar.fullname" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "kpi-sidecar.labelsWith" (list . .Values.prometheusRule.labels) | nindent 4 }}
spec:
  groups: {{- toYaml $groups | nindent 4 }}
{{- end }}
