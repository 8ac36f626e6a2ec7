{{- $name := include "fogbroker.fullname" . }}
{{- with .Values.monitoring.serviceMonitor }}
{{- if .enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- merge (include "fogbroker.metadata" (list $ "broker") | fromYaml) (pick . "labels") | toYaml | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "fogbroker.selector" (list $ "broker") | nindent 6 }}
  endpoints:
    - { port: http, path: /metrics, interval: {{ .interval }} }
{{- end }}
{{- end }}
{{- with .Values.monitoring.rules }}
{{- if .enabled }}
{{- $selector := .selector | default (printf "job=%q, namespace=%q" $name $.Release.Namespace) }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- merge (include "fogbroker.metadata" (list $ "broker") | fromYaml) (pick . "labels") | toYaml | nindent 2 }}
spec:
  {{- $.Files.Get "files/alerts.yaml" | replace "job=\"fogbroker\"" $selector | nindent 2 }}
{{- end }}
{{- end }}
{{- with .Values.monitoring.dashboard }}
{{- if .enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- merge (include "fogbroker.metadata" (list $ "dashboard") | fromYaml) (pick . "labels") | toYaml | nindent 2 }}
data:
  fogbroker.json: |
    {{- $.Files.Get "files/dashboard.json" | nindent 4 }}
{{- end }}
{{- end }}
