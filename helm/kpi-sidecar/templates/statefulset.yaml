{{- /* Each shard is a StatefulSet, so a volume stays with its shard when `shards` or `replicas` changes. */}}
{{- range $shard := until (int .Values.shards) }}
{{- $name := include "kpi-sidecar.shardName" (list $ $shard) }}
{{- $selector := include "kpi-sidecar.shardSelector" (list $ $shard) }}
{{- include "kpi-sidecar.checkPersistence" (list $ $name) }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name }}
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{- include "kpi-sidecar.labels" $ | nindent 4 }}
spec:
  serviceName: {{ include "kpi-sidecar.fullname" $ }}-pods
  replicas: {{ int $.Values.replicas }}
  podManagementPolicy: Parallel
  selector:
    matchLabels: {{- $selector | nindent 6 }}
  template:
    metadata:
      labels: {{- include "kpi-sidecar.labelsWith" (list $ (merge (fromYaml $selector) $.Values.podLabels)) | nindent 8 }}
      annotations: {{- toYaml $.Values.podAnnotations | nindent 8 }}
    spec:
      {{- with include "kpi-sidecar.serviceAccountName" $ }}
      serviceAccountName: {{ quote . }}
      {{- end }}
      automountServiceAccountToken: false  # a cloud's identity webhook mounts a token of its own
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext: {{- toYaml $.Values.podSecurityContext | nindent 8 }}
      imagePullSecrets: {{- toYaml $.Values.imagePullSecrets | nindent 8 }}
      nodeSelector: {{- toYaml $.Values.nodeSelector | nindent 8 }}
      tolerations: {{- toYaml $.Values.tolerations | nindent 8 }}
      {{- with $.Values.priorityClassName }}
      priorityClassName: {{ quote . }}
      {{- end }}
      affinity:
        {{- if $.Values.affinity }}
        {{- toYaml $.Values.affinity | nindent 8 }}
        {{- else }}
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels: {{- $selector | nindent 20 }}
        {{- end }}
      containers:
        - name: kpi-sidecar
          image: "{{ $.Values.image.repository }}:{{ $.Values.image.tag | default $.Chart.AppVersion }}"
          imagePullPolicy: {{ $.Values.image.pullPolicy }}
          args:
            - run
            - --config=/etc/kpi-sidecar/config/kpi-sidecar.yml
            - --shard={{ $shard }}
            - --shards={{ int $.Values.shards }}
          env: {{- toYaml $.Values.env | nindent 12 }}
          ports:
            - name: http
              containerPort: 9877
          startupProbe:
            httpGet: {path: /-/healthy, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /-/healthy, port: http}
            periodSeconds: 30
            timeoutSeconds: 10
            failureThreshold: 5
          readinessProbe:
            httpGet: {path: /-/ready, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
          resources: {{- toYaml $.Values.resources | nindent 12 }}
          securityContext: {{- toYaml $.Values.securityContext | nindent 12 }}
          # These mounts use no subPath, because the kubelet would then never update the files.
          volumeMounts:
            - {name: config, mountPath: /etc/kpi-sidecar/config, readOnly: true}
            - {name: state, mountPath: /var/lib/kpi-sidecar}
            - {name: tmp, mountPath: /tmp}
            {{- range $i, $secret := $.Values.secrets }}
            - {name: secret-{{ $i }}, mountPath: /etc/kpi-sidecar/secrets/{{ $secret }}, readOnly: true}
            {{- end }}
            {{- range $i, $map := $.Values.configMaps }}
            - {name: configmap-{{ $i }}, mountPath: /etc/kpi-sidecar/configmaps/{{ $map }}, readOnly: true}
            {{- end }}
        {{- range $.Values.extraContainers }}
        - {{- toYaml (set (deepCopy .) "securityContext" (.securityContext | default $.Values.securityContext)) | nindent 10 }}
        {{- end }}
      volumes:
        - {name: config, configMap: {name: {{ $name }}}}
        - {name: tmp, emptyDir: {}}
        {{- range $i, $secret := $.Values.secrets }}
        - {name: secret-{{ $i }}, secret: {secretName: {{ quote $secret }}}}
        {{- end }}
        {{- range $i, $map := $.Values.configMaps }}
        - {name: configmap-{{ $i }}, configMap: {name: {{ quote $map }}}}
        {{- end }}
  {{- if $.Values.persistence.enabled }}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        {{- with $.Values.persistence.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests:
            storage: {{ quote $.Values.persistence.size }}
  {{- else }}
        - {name: state, emptyDir: {}}
  {{- end }}
{{- end }}
