{{/* Takes (list $ CONNECTIONS). */}}
{{- define "fogbroker.agentContainer" -}}
{{- $root := first . -}}
{{- $agent := $root.Values.fognode -}}
{{- if $agent.image -}}
image: {{ quote $agent.image }}
imagePullPolicy: {{ $root.Values.image.pullPolicy }}
{{ include "fogbroker.restricted" $root }}
{{- else -}}
{{ include "fogbroker.image" $root }}
{{- end }}
terminationMessagePolicy: FallbackToLogsOnError
env:
  {{- include "fogbroker.withExtraEnv" (list (include "fogbroker.agentEnv" (last .)) $agent.extraEnv) | nindent 2 }}
resources:
  {{- toYaml ($agent.resources | default dict) | nindent 2 }}
volumeMounts:
  {{- include "fogbroker.mounts" (last .) | nindent 2 }}
{{- end }}

{{- define "fogbroker.agentEnv" -}}
- { name: FOGNODE_NAME, valueFrom: { fieldRef: { fieldPath: spec.nodeName } } }
- { name: FOGNODE_HOST, valueFrom: { fieldRef: { fieldPath: status.podIP } } }
{{- include "fogbroker.env" . }}
{{- end }}

{{- with .Values.fognode }}
{{- if .enabled }}
{{- $self := list $ "fognode" }}
{{- $connections := include "fogbroker.connections" (list $ false) | fromYaml }}
{{- $login := ternary "FOGBROKER_KAFKA" "FOGBROKER_MQTT" (or (eq (.transport | default "") "kafka") (not (hasKey $connections.values "FOGBROKER_MQTT"))) }}
{{- /* A node speaks one transport, so it gets nothing of the other. */}}
{{- $other := ternary "FOGBROKER_MQTT" "FOGBROKER_KAFKA" (eq $login "FOGBROKER_KAFKA") }}
{{- range $part := list $connections.values $connections.secrets }}
{{- range $variable := keys $part }}{{ if hasPrefix $other $variable }}{{ $_ := unset $part $variable }}{{ end }}{{ end }}
{{- end }}
{{- if .username }}
{{- $_ := set $connections.values (print $login "_USERNAME") .username }}
{{- $_ := set $connections.secrets (print $login "_PASSWORD_FILE") (merge (dict) .passwordSecret (dict "key" "password")) }}
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "fogbroker.metadata" $self | nindent 2 }}
data:
  fognode.toml: {{ quote .config }}
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  {{- include "fogbroker.metadata" $self | nindent 2 }}
spec:
  # Long enough for an agent to exit, if its server refuses its login.
  minReadySeconds: 10
  updateStrategy:
    rollingUpdate: { maxUnavailable: {{ .maxUnavailable | default 1 }} }
  selector:
    matchLabels:
      {{- include "fogbroker.selector" $self | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "fogbroker.labels" $self | nindent 8 }}
      annotations:
        checksum/config: {{ sha256sum .config | quote }}
    spec:
      {{- $placement := dict "nodeSelector" .nodeSelector "tolerations" .tolerations }}
      {{- include "fogbroker.pod" (dict "Values" (merge $placement (omit $.Values "nodeSelector" "tolerations"))) | nindent 6 }}
      {{- if .hostNetwork }}
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      {{- end }}
      # SIGTERM drains the node, and its leases may run on for this long.
      terminationGracePeriodSeconds: {{ .drainSeconds | default 120 | int }}
      # An agent that cannot start stops the rollout at its first node.
      initContainers:
        - name: check
          command: [fognode, --check, /etc/fogbroker/fognode.toml]
          {{- include "fogbroker.agentContainer" (list $ $connections) | nindent 10 }}
      containers:
        - name: fognode
          command: [fognode, /etc/fogbroker/fognode.toml]
          {{- include "fogbroker.agentContainer" (list $ $connections) | nindent 10 }}
      volumes:
        {{- include "fogbroker.volumes" (list $ "-fognode" $connections) | nindent 8 }}
{{- end }}
{{- end }}
