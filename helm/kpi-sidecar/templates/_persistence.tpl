{{/* Converts a quantity to bytes. The API server rewrites 1.5Gi as 1536Mi, so sizes cannot be compared as text. */}}
{{- define "kpi-sidecar.bytes" -}}
{{- $number := regexFind "^[0-9.]+([eE][0-9]+)?" . -}}
{{- $units := dict "m" 0.001 "k" 1e3 "M" 1e6 "G" 1e9 "T" 1e12 "Ki" 1024 "Mi" 1048576 "Gi" 1073741824 "Ti" 1099511627776 -}}
{{- mulf $number (get $units (trimPrefix $number .) | default 1) | ceil -}}
{{- end -}}

{{/* Takes (list $ name). Fails with instructions if `persistence` changed. Kubernetes would only say that a field is immutable. */}}
{{- define "kpi-sidecar.checkPersistence" -}}
{{- $root := first . -}}
{{- with lookup "apps/v1" "StatefulSet" $root.Release.Namespace (last .) -}}
{{- $has := list -}}
{{- range .spec.volumeClaimTemplates -}}
{{- $has = list (include "kpi-sidecar.bytes" .spec.resources.requests.storage) (.spec.storageClassName | default "") -}}
{{- end -}}
{{- $wants := list -}}
{{- if $root.Values.persistence.enabled -}}
{{- $wants = list (include "kpi-sidecar.bytes" $root.Values.persistence.size) ($root.Values.persistence.storageClass | default "") -}}
{{- end -}}
{{- if not (deepEqual $has $wants) -}}
{{- fail (include "kpi-sidecar.persistenceInstructions" $root) -}}
{{- end -}}
{{- end -}}
{{- end -}}

{{- define "kpi-sidecar.persistenceInstructions" }}
`persistence` has changed, and Kubernetes cannot change a StatefulSet's volumes. Nothing was upgraded.
Delete the StatefulSets, which keeps their PersistentVolumeClaims, and upgrade again:

  kubectl --namespace {{ .Release.Namespace }} delete statefulset --selector app.kubernetes.io/instance={{ .Release.Name }},app.kubernetes.io/name={{ .Chart.Name }}

A claim that exists keeps its size and class. To grow one:

  kubectl --namespace {{ .Release.Namespace }} patch pvc state-{{ include "kpi-sidecar.fullname" . }}-0 --patch '{"spec":{"resources":{"requests":{"storage":"{{ .Values.persistence.size }}"}}}}'

For another class, or to turn `persistence` on or off, first save the state with `kpi-sidecar backup`.
{{- end }}
