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
{{- if not (regexMatch "^[a-z]" (include "fogbroker.fullname" .)) }}
{{- fail (printf "A Service's name must begin with a letter, and %s does not. Set fullnameOverride, or rename the release." (include "fogbroker.fullname" .)) }}
{{- end }}
{{- range $name, $region := .Values.regions }}
{{- $names := concat (list $name) (keys ($region.nodes | default dict)) (keys (dig "billing" "accounts" dict $region)) }}
{{- range $region.nodes }}{{ $names = concat $names (keys .vmis) }}{{ end }}
{{- if or (has "true" $names) (has "false" $names) }}
{{- fail (printf "regions.%s has a name that YAML reads as true or false, such as y, n, on or no. Put the name in quotes." $name) }}
{{- end }}
{{- end }}
{{- with .Values.fognode }}
{{- if and .enabled (not .config) }}
{{- fail "fognode.enabled needs fognode.config, which is the text of the agent's file." }}
{{- end }}
{{- if and .username (not (dig "passwordSecret" "name" "" .)) }}
{{- fail "fognode.username needs fognode.passwordSecret.name." }}
{{- end }}
{{- end }}
