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
{{- if regexMatch `"(true|false)":` (toJson (dict $name $region)) }}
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
{{- /* Helm reads TOML from 3.17 on. Through `tpl`, an earlier one never meets the function's name. */}}
{{- if and (dig "fognode" "enabled" false .Values.AsMap) (semverCompare ">=3.17.0-0" .Capabilities.HelmVersion.Version) }}
{{- $file := tpl `{{ fromToml .Values.fognode.config | toYaml }}` . | fromYaml }}
{{- with $file.Error }}{{ fail (print "fognode.config is not TOML: " .) }}{{ end }}
{{- $known := .Files.Get "files/fognode-keys.yaml" | fromYaml }}
{{- $tables := list (list "" $file $known.node) }}
{{- if kindIs "map" $file.vmis }}
{{- range $name, $vmi := $file.vmis }}
{{- if kindIs "map" $vmi }}{{ $tables = append $tables (list (printf "vmis.%s." $name) $vmi $known.vmi) }}{{ end }}
{{- end }}
{{- end }}
{{- range $table := $tables }}
{{- range keys (index $table 1) }}
{{- if not (has . (last $table)) }}
{{- fail (printf "fognode.config has the unknown key %s%s. The keys there are %s." (first $table) . (join ", " (last $table))) }}
{{- end }}
{{- end }}
{{- end }}
{{- end }}
{{- $change := include "fogbroker.journalChange" . | fromYaml }}
{{- if and $change.serving (eq $change.from "SQLite") }}
{{- fail "The broker is serving from SQLite, and PostgreSQL would have none of its leases. Move in three steps: upgrade with maintenance=true, run `fogbroker migrate` in the pod, and only then set postgresql.urlSecret.name. docs/kubernetes.md has the commands." }}
{{- else if $change.serving }}
{{- fail "The broker is serving from PostgreSQL, and these values would put it on SQLite, without its leases. Keep postgresql.urlSecret.name, as --reuse-values does. To leave PostgreSQL on purpose, first upgrade with maintenance=true." }}
{{- end }}
{{- if ne (toString .Values.checkQuotas) "false" }}
{{- $containers := dict "resources" .Values.resources }}
{{- if include "fogbroker.hasMosquitto" . }}{{ $_ := set $containers "mosquitto.resources" .Values.mosquitto.resources }}{{ end }}
{{- range $part := list "fognode" "loadTest" }}
{{- with get $.Values $part }}{{ if .enabled }}{{ $_ := set $containers (print $part ".resources") .resources }}{{ end }}{{ end }}
{{- end }}
{{- range $resource, $quota := include "fogbroker.requiredLimits" . | fromYaml }}
{{- $missing := list }}
{{- range $path, $resources := $containers }}
{{- if not (dig "limits" $resource "" ($resources | default dict)) }}{{ $missing = append $missing (printf "%s.limits.%s" $path $resource) }}{{ end }}
{{- end }}
{{- if $missing }}
{{- fail (printf "The quota %s refuses a pod with no limit on %s. Set %s. `helm test` takes its limits from loadTest.resources." $quota $resource (join " and " $missing)) }}
{{- end }}
{{- end }}
{{- end }}
