{{- if and (gt (int .Values.replicaCount) 1) (not .Values.postgresql.urlSecret.name) }}
{{- fail "Several replicas cannot share a SQLite journal. Set postgresql.urlSecret.name, or replicaCount=1." }}
{{- end }}
{{- if not (or .Values.mosquitto.enabled .Values.mqtt.url .Values.kafka.bootstrapServers) }}
{{- fail "No gateway could reach the broker. Set mqtt.url, kafka.bootstrapServers or mosquitto.enabled." }}
{{- end }}
{{- if and .Values.config .Values.regions }}
{{- fail "Both config and regions describe the regions. Set only one." }}
{{- end }}
{{- if and .Values.kafka.sasl (not (and .Values.kafka.username .Values.kafka.passwordSecret.name)) }}
{{- fail "kafka.sasl needs kafka.username and kafka.passwordSecret.name." }}
{{- end }}
{{- range $server, $address := dict "mqtt" "url" "kafka" "bootstrapServers" }}
{{- with get $.Values $server }}
{{- if and (not (get . $address)) (or .username .passwordSecret.name .caSecret.name .certificateSecret.name) }}
{{- fail (printf "%s has credentials but no server. Set %s.%s." $server $server $address) }}
{{- end }}
{{- end }}
{{- end }}
