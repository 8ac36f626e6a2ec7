{{/* What all of the chart's pods share. */}}
{{- define "fogbroker.pod" -}}
# Service links would add variables such as FOGBROKER_PORT.
enableServiceLinks: false
automountServiceAccountToken: false
securityContext:
  {{- toYaml .Values.podSecurityContext | nindent 2 }}
{{- range $key := list "imagePullSecrets" "nodeSelector" "tolerations" "priorityClassName" }}
{{- with get $.Values $key }}
{{ $key }}:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}
{{- end -}}

{{- define "fogbroker.restricted" -}}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]
{{- end -}}

{{- define "fogbroker.image" -}}
image: "{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}"
imagePullPolicy: {{ .Values.image.pullPolicy }}
{{ include "fogbroker.restricted" . }}
{{- end -}}

{{/*
How a pod reaches its servers, as YAML: `values` maps variables to their values, and `secrets`
maps variables to the key of a Secret, which is mounted as a file of the variable's name.
Takes (list $ WITH_JOURNAL).
*/}}
{{- define "fogbroker.connections" -}}
{{- $root := first . -}}
{{- $mqtt := $root.Values.mqtt -}}
{{- $kafka := $root.Values.kafka -}}
{{- $servers := dict -}}
{{- $values := dict -}}
{{- $secrets := dict -}}
{{- if include "fogbroker.hasMosquitto" $root -}}
  {{- $_ := set $values "FOGBROKER_MQTT" (printf "mqtt://%s-mosquitto:1883" (include "fogbroker.fullname" $root)) -}}
  {{- $_ := set $values "FOGBROKER_MQTT_USERNAME" "fogbroker" -}}
  {{- $_ := set $secrets "FOGBROKER_MQTT_PASSWORD_FILE" (include "fogbroker.mosquittoPassword" $root | fromYaml) -}}
{{- else if $mqtt.url -}}
  {{- $_ := set $servers "FOGBROKER_MQTT" $mqtt -}}
  {{- $_ := set $values "FOGBROKER_MQTT" $mqtt.url -}}
{{- end -}}
{{- range $key, $value := $mqtt.settings -}}
  {{- $_ := set $values (print "FOGBROKER_MQTT_" (upper $key)) (toJson $value | trimAll "\"") -}}
{{- end -}}
{{- with $root.Values.topicPrefix }}{{ $_ := set $values "FOGBROKER_TOPIC_PREFIX" . }}{{ end -}}
{{- if $kafka.bootstrapServers -}}
  {{- $_ := set $servers "FOGBROKER_KAFKA" $kafka -}}
  {{- $_ := set $values "FOGBROKER_KAFKA" $kafka.bootstrapServers -}}
  {{- $_ := set $values "FOGBROKER_KAFKA_TLS" (toString $kafka.tls) -}}
  {{- with $kafka.sasl }}{{ $_ := set $values "FOGBROKER_KAFKA_SASL" . }}{{ end -}}
{{- end -}}
{{- range $prefix, $server := $servers -}}
  {{- with $server.username }}{{ $_ := set $values (print $prefix "_USERNAME") . }}{{ end -}}
  {{- $_ := set $secrets (print $prefix "_PASSWORD_FILE") $server.passwordSecret -}}
  {{- $_ := set $secrets (print $prefix "_CA_FILE") $server.caSecret -}}
  {{- $_ := set $secrets (print $prefix "_CERT_FILE") (dict "name" $server.certificateSecret.name "key" "tls.crt") -}}
  {{- $_ := set $secrets (print $prefix "_KEY_FILE") (dict "name" $server.certificateSecret.name "key" "tls.key") -}}
{{- end -}}
{{- if and (last .) $root.Values.postgresql.urlSecret.name -}}
  {{- $_ := set $secrets "FOGBROKER_STATE_PASSWORD_FILE" $root.Values.postgresql.passwordSecret -}}
  {{- $_ := set $secrets "PGSSLROOTCERT" $root.Values.postgresql.caSecret -}}
{{- end -}}
{{- $named := dict -}}
{{- range $variable, $secret := $secrets -}}
  {{- if $secret.name }}{{ $_ := set $named $variable $secret }}{{ end -}}
{{- end -}}
{{- toYaml (dict "values" $values "secrets" $named) -}}
{{- end -}}

{{/* A container's variables, of which the user's replace the chart's. Takes (list YAML EXTRA_ENV). */}}
{{- define "fogbroker.withExtraEnv" -}}
{{- $extra := last . | default list -}}
{{- $replaced := dict -}}
{{- range $extra }}{{ $_ := set $replaced .name true }}{{ end -}}
{{- $kept := list -}}
{{- range fromYamlArray (first .) }}{{ if not (hasKey $replaced .name) }}{{ $kept = append $kept . }}{{ end }}{{ end -}}
{{- concat $kept $extra | toYaml -}}
{{- end -}}

{{/* The next two take what "fogbroker.connections" gives. */}}
{{- define "fogbroker.env" -}}
{{- range $variable, $value := .values }}
- { name: {{ $variable }}, value: {{ quote $value }} }
{{- end }}
{{- range $variable, $_ := .secrets }}
- { name: {{ $variable }}, value: /etc/fogbroker-secrets/{{ $variable }} }
{{- end }}
{{- end -}}

{{- define "fogbroker.mounts" -}}
# The whole folder: a file mounted by subPath would never be updated.
- { name: config, mountPath: /etc/fogbroker, readOnly: true }
- { name: tmp, mountPath: /tmp }
{{- if .secrets }}
- { name: secrets, mountPath: /etc/fogbroker-secrets, readOnly: true }
{{- end }}
{{- end -}}

{{/* Takes (list $ SUFFIX CONNECTIONS), where the suffix is that of the ConfigMap's name. */}}
{{- define "fogbroker.volumes" -}}
- name: config
  configMap:
    name: {{ include "fogbroker.fullname" (first .) }}{{ index . 1 }}
- name: tmp
  emptyDir: {}
{{- with (last .).secrets }}
- name: secrets
  projected:
    defaultMode: 288  # 0440
    sources:
      {{- range $variable, $secret := . }}
      - secret:
          name: {{ quote $secret.name }}
          items:
            - { key: {{ quote $secret.key }}, path: {{ $variable }} }
      {{- end }}
{{- end }}
{{- end -}}

{{/* A pod that waits for the broker, then runs one command as its client. Takes (list $ NAME ARGS). */}}
{{- define "fogbroker.clientPod" -}}
{{- $root := first . -}}
{{- $connections := include "fogbroker.connections" (list $root false) | fromYaml -}}
{{ include "fogbroker.pod" $root }}
restartPolicy: Never
initContainers:
  # The Service leads only to pods that are ready.
  - name: wait
    {{- include "fogbroker.image" $root | nindent 4 }}
    command: [sh, -c, "until fogbroker status; do sleep 2; done"]
    env:
      - { name: FOGBROKER_HTTP, value: "{{ include "fogbroker.fullname" $root }}:9464" }
    resources:
      {{- toYaml $root.Values.loadTest.resources | nindent 6 }}
containers:
  - name: {{ index . 1 }}
    {{- include "fogbroker.image" $root | nindent 4 }}
    args: {{ toJson (last .) }}
    env:
      # The image sets this for the service.
      - { name: FOGBROKER_HTTP, value: "" }
      {{- include "fogbroker.env" $connections | trim | nindent 6 }}
    resources:
      {{- toYaml $root.Values.loadTest.resources | nindent 6 }}
    volumeMounts:
      {{- include "fogbroker.mounts" $connections | nindent 6 }}
volumes:
  {{- include "fogbroker.volumes" (list $root "" $connections) | nindent 2 }}
{{- end -}}
