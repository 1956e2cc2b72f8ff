{{/*
A Service's name has only lower-case letters, digits and dashes, and starts with a letter. A release's name or
a chart's alias may break those rules. 42 characters leave room for "-shard-998" within the 52 that a StatefulSet's name may have.
*/}}
{{- define "kpi-sidecar.fullname" -}}
{{- $name := ternary .Release.Name (printf "%s-%s" .Release.Name .Chart.Name) (contains .Chart.Name .Release.Name) -}}
{{- $name = regexReplaceAll "[^a-z0-9-]" (.Values.fullnameOverride | default $name | lower) "-" -}}
{{- regexReplaceAll "^([^a-z])" $name "kpi-${1}" | trunc 42 | trimAll "-" -}}
{{- end -}}

{{/* `helm upgrade --reuse-values` leaves out the values that an older chart lacked. */}}
{{- define "kpi-sidecar.makesServiceAccount" -}}
{{- if or (.Values.serviceAccount).create (.Values.serviceAccount).annotations }}true{{ end -}}
{{- end -}}

{{/* The ServiceAccount's name. It is empty if the pods use the namespace's default. */}}
{{- define "kpi-sidecar.serviceAccountName" -}}
{{- if .Values.serviceAccountName }}{{ .Values.serviceAccountName }}
{{- else if include "kpi-sidecar.makesServiceAccount" . }}{{ include "kpi-sidecar.fullname" . }}
{{- end -}}
{{- end -}}

{{/* Takes (list $ shard). Shard 0 has no suffix, so it keeps its volume when shards are added. */}}
{{- define "kpi-sidecar.shardName" -}}
{{- include "kpi-sidecar.fullname" (first .) }}{{ with last . }}-shard-{{ . }}{{ end -}}
{{- end -}}

{{- define "kpi-sidecar.selector" -}}
app.kubernetes.io/name: {{ .Chart.Name | quote }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{/* Takes (list $ shard). */}}
{{- define "kpi-sidecar.shardSelector" -}}
{{ include "kpi-sidecar.selector" (first .) }}
kpi-sidecar/shard: {{ last . | quote }}
{{- end -}}

{{- define "kpi-sidecar.labels" -}}
{{ include "kpi-sidecar.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" | trunc 63 | trimAll "-._" }}
{{- end -}}

{{/* Takes (list $ extra-labels). If the chart and the user set the same key, the user's value wins. */}}
{{- define "kpi-sidecar.labelsWith" -}}
{{- merge (dict) (last . | default dict) (include "kpi-sidecar.labels" (first .) | fromYaml) | toYaml -}}
{{- end -}}
