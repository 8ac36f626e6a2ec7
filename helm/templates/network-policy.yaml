{{- if .Values.networkPolicy.enabled }}
{{- $mosquitto := include "fogbroker.hasMosquitto" . }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "fogbroker.metadata" (list . "broker") | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "fogbroker.selector" (list . "broker") | nindent 6 }}
  policyTypes: [Ingress, Egress]
  ingress:
    - ports:
        - { port: 9464, protocol: TCP }
      from:
        - podSelector: {}
        {{- with .Values.networkPolicy.httpFrom }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
  egress:
    - ports:
        - { port: 53, protocol: UDP }
        - { port: 53, protocol: TCP }
    {{- if $mosquitto }}
    - ports:
        - { port: 1883, protocol: TCP }
      to:
        - podSelector:
            matchLabels:
              {{- include "fogbroker.selector" (list . "mosquitto") | nindent 14 }}
    {{- end }}
    {{- if .Values.networkPolicy.egress }}
    {{- toYaml .Values.networkPolicy.egress | nindent 4 }}
    {{- else if or .Values.mqtt.url .Values.kafka.bootstrapServers .Values.postgresql.urlSecret.name .Values.maintenance }}
    - {}
    {{- end }}
{{- if $mosquitto }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "fogbroker.metadata" (list . "mosquitto") | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "fogbroker.selector" (list . "mosquitto") | nindent 6 }}
  policyTypes: [Ingress, Egress]
  ingress:
    - ports:
        - { port: 1883, protocol: TCP }
      {{- with .Values.networkPolicy.mqttFrom }}
      from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: fogbroker
              app.kubernetes.io/instance: {{ quote $.Release.Name }}
        {{- toYaml . | nindent 8 }}
      {{- end }}
{{- end }}
{{- end }}
