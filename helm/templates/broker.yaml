{{- define "fogbroker.brokerEnv" -}}
# Every address, IPv4 or IPv6.
- { name: FOGBROKER_HTTP, value: "[::]:9464" }
- { name: FOGBROKER_LOG_LEVEL, value: {{ .Values.logLevel }} }
- name: FOGBROKER_STATE
  {{- if .Values.postgresql.urlSecret.name }}
  valueFrom: { secretKeyRef: {{ toJson .Values.postgresql.urlSecret }} }
  {{- else }}
  value: /var/lib/fogbroker/fogbroker.db
  {{- end }}
{{- include "fogbroker.env" (include "fogbroker.connections" (list . true) | fromYaml) }}
{{- end }}
{{- $self := list . "broker" }}
{{- $name := include "fogbroker.fullname" . }}
{{- $sqlite := not .Values.postgresql.urlSecret.name }}
{{- $connections := include "fogbroker.connections" (list . true) | fromYaml }}
{{- $labels := merge (include "fogbroker.labels" $self | fromYaml) .Values.podLabels }}
{{- $affinity := deepCopy (.Values.affinity | default dict) }}
{{- if and $sqlite .Values.maintenance }}
{{- /* Asked for more replicas and another journal at once, Kubernetes first adds pods of the old kind. These keep them off the volume. */}}
{{- $idle := dict "fogbroker/maintenance" $name }}
{{- $labels = merge $labels $idle }}
{{- $required := "requiredDuringSchedulingIgnoredDuringExecution" }}
{{- $alone := dict "topologyKey" "kubernetes.io/hostname" "labelSelector" (dict "matchLabels" $idle) }}
{{- $affinity = mergeOverwrite $affinity (dict "podAntiAffinity" (dict $required (append (dig "podAntiAffinity" $required list $affinity) $alone))) }}
{{- end }}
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
    {{- if or $sqlite (include "fogbroker.journalChange" .) }}
    # A SQLite journal admits one process at a time, and pods of two journals must not overlap.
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
        {{- toYaml $labels | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      {{- include "fogbroker.pod" . | nindent 6 }}
      {{- with $affinity }}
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
            {{- include "fogbroker.withExtraEnv" (list (include "fogbroker.brokerEnv" .) .Values.extraEnv) | nindent 12 }}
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
{{- $claimed := and $sqlite (not .Values.persistence.existingClaim) }}
{{- $earlier := include "fogbroker.madeEarlier" (list . "PersistentVolumeClaim" $name) | fromYaml }}
{{- if or $claimed $earlier }}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  {{- include "fogbroker.metadata" $self | nindent 2 }}
  annotations:
    # It holds the ledger.
    helm.sh/resource-policy: keep
spec:
  {{- if $claimed }}
  accessModes: [ReadWriteOnce]
  {{- with .Values.persistence.storageClass }}
  storageClassName: {{ quote . }}
  {{- end }}
  resources:
    requests:
      storage: {{ .Values.persistence.size }}
  {{- else }}
  {{- /* The class cannot change, so it is named only if Helm named it, and not if it is the default. */}}
  {{- $spec := pick $earlier.spec "accessModes" "resources" }}
  {{- range $earlier.metadata.managedFields }}
  {{- if and (contains "helm" .manager) (contains "f:storageClassName" (toJson .fieldsV1)) }}
  {{- $_ := set $spec "storageClassName" $earlier.spec.storageClassName }}
  {{- end }}
  {{- end }}
  {{- toYaml $spec | nindent 2 }}
  {{- end }}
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
