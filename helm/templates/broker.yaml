{{- $self := list . "broker" }}
{{- $name := include "fogbroker.fullname" . }}
{{- $sqlite := not .Values.postgresql.urlSecret.name }}
{{- $connections := include "fogbroker.connections" (list . true) | fromYaml }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "fogbroker.metadata" $self | nindent 2 }}
data:
  {{- merge (dict "fogbroker.toml" (include "fogbroker.config" .)) .Values.files | toYaml | nindent 2 }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "fogbroker.metadata" $self | nindent 2 }}
spec:
  replicas: {{ .Values.replicaCount }}
  strategy:
    {{- if $sqlite }}
    # A SQLite journal admits one process at a time.
    type: Recreate
    {{- else }}
    type: RollingUpdate
    rollingUpdate: { maxSurge: 1, maxUnavailable: 0 }
    {{- end }}
  selector:
    matchLabels:
      {{- include "fogbroker.selector" $self | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "fogbroker.labels" $self | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      {{- include "fogbroker.pod" . | nindent 6 }}
      {{- with .Values.affinity }}
      affinity:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with .Values.spreadAcross }}
      topologySpreadConstraints:
        {{- range . }}
        - topologyKey: {{ quote . }}
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "fogbroker.selector" $self | nindent 14 }}
        {{- end }}
      {{- end }}
      containers:
        - name: fogbroker
          {{- include "fogbroker.image" . | nindent 10 }}
          {{- if .Values.maintenance }}
          command: [sh, -c, "trap exit TERM; while sleep 1; do :; done"]
          {{- else }}
          args: [serve, /etc/fogbroker/fogbroker.toml]
          {{- range $probe, $path := dict "startupProbe" "/healthz" "livenessProbe" "/healthz" "readinessProbe" "/readyz" }}
          {{ $probe }}:
            {{- merge (dict "httpGet" (dict "path" $path "port" "http")) (get $.Values $probe) | toYaml | nindent 12 }}
          {{- end }}
          {{- end }}
          terminationMessagePolicy: FallbackToLogsOnError
          ports:
            - { name: http, containerPort: 9464 }
          env:
            # Every address, IPv4 or IPv6.
            - { name: FOGBROKER_HTTP, value: "[::]:9464" }
            - { name: FOGBROKER_LOG_LEVEL, value: {{ .Values.logLevel }} }
            - name: FOGBROKER_STATE
              {{- if $sqlite }}
              value: /var/lib/fogbroker/fogbroker.db
              {{- else }}
              valueFrom:
                secretKeyRef:
                  {{- toYaml .Values.postgresql.urlSecret | nindent 18 }}
              {{- end }}
            {{- include "fogbroker.env" $connections | trim | nindent 12 }}
            {{- with .Values.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          volumeMounts:
            {{- include "fogbroker.mounts" $connections | nindent 12 }}
            {{- if $sqlite }}
            - { name: journal, mountPath: /var/lib/fogbroker }
            {{- end }}
      volumes:
        {{- include "fogbroker.volumes" (list . "" $connections) | nindent 8 }}
        {{- if $sqlite }}
        - name: journal
          persistentVolumeClaim:
            claimName: {{ .Values.persistence.existingClaim | default $name | quote }}
        {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "fogbroker.metadata" $self | nindent 2 }}
spec:
  selector:
    {{- include "fogbroker.selector" $self | nindent 4 }}
  ports:
    - { name: http, port: 9464, targetPort: http }
{{- if and $sqlite (not .Values.persistence.existingClaim) }}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  {{- include "fogbroker.metadata" $self | nindent 2 }}
  annotations:
    # It holds the ledger.
    helm.sh/resource-policy: keep
spec:
  accessModes: [ReadWriteOnce]
  {{- with .Values.persistence.storageClass }}
  storageClassName: {{ quote . }}
  {{- end }}
  resources:
    requests:
      storage: {{ .Values.persistence.size }}
{{- end }}
{{- if .Values.podDisruptionBudget.enabled }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "fogbroker.metadata" $self | nindent 2 }}
spec:
  maxUnavailable: {{ .Values.podDisruptionBudget.maxUnavailable }}
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- include "fogbroker.selector" $self | nindent 6 }}
{{- end }}
