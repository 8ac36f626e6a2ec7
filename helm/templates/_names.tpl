{{/* Short enough that a suffix still fits in a name of 63 characters. */}}
{{- define "fogbroker.fullname" -}}
{{- $name := ternary .Release.Name (printf "%s-fogbroker" .Release.Name) (contains "fogbroker" .Release.Name) -}}
{{- .Values.fullnameOverride | default $name | replace "." "-" | trunc 50 | trimSuffix "-" -}}
{{- end -}}

{{/* These three take (list $ COMPONENT). */}}
{{- define "fogbroker.selector" -}}
app.kubernetes.io/name: fogbroker
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end -}}

{{- define "fogbroker.labels" -}}
{{- $chart := (first .).Chart -}}
{{ include "fogbroker.selector" . }}
app.kubernetes.io/version: {{ $chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ (first .).Release.Service }}
helm.sh/chart: {{ printf "%s-%s" $chart.Name $chart.Version | replace "+" "_" }}
{{- end -}}

{{- define "fogbroker.metadata" -}}
name: {{ include "fogbroker.fullname" (first .) }}{{ if ne (last .) "broker" }}-{{ last . }}{{ end }}
namespace: {{ (first .).Release.Namespace | quote }}
labels:
  {{- include "fogbroker.labels" . | nindent 2 }}
{{- end -}}

{{/* Not empty if the chart runs its own Mosquitto. */}}
{{- define "fogbroker.hasMosquitto" -}}
{{- if and .Values.mosquitto.enabled (not .Values.mqtt.url) }}yes{{ end -}}
{{- end -}}

{{- define "fogbroker.mosquittoPassword" -}}
{{- if .Values.mosquitto.passwordSecret.name -}}
{{ toYaml .Values.mosquitto.passwordSecret }}
{{- else -}}
name: {{ include "fogbroker.fullname" . }}-mosquitto
key: password
{{- end -}}
{{- end -}}

{{- define "fogbroker.mosquittoUsers" -}}
{{- dig "usersSecret" "name" "" .Values.mosquitto -}}
{{- end -}}
