{{/*
What the chart reads from the cluster, each as YAML. Under `helm template` all of it is empty.
*/}}

{{- define "fogbroker.liveDeployment" -}}
{{- lookup "apps/v1" "Deployment" .Release.Namespace (include "fogbroker.fullname" .) | toYaml -}}
{{- end -}}

{{/*
An object that an earlier revision made. The journal's claim and Mosquitto's password stay in the
release for as long as they exist, used or not: Helm 3 cannot roll back to a revision that has one
of them from a revision that has not. Takes (list $ KIND NAME).
*/}}
{{- define "fogbroker.madeEarlier" -}}
{{- $release := (first .).Release -}}
{{- $found := lookup "v1" (index . 1) $release.Namespace (last .) -}}
{{- $ours := eq (dig "metadata" "annotations" "meta.helm.sh/release-name" "" $found) $release.Name -}}
{{- if and $ours (not $found.metadata.deletionTimestamp) }}{{ toYaml $found }}{{ end -}}
{{- end -}}

{{/*
Empty unless this upgrade moves the broker between SQLite and PostgreSQL. Then `from` names the
journal that it leaves, and `serving` says whether that one is in use.
*/}}
{{- define "fogbroker.journalChange" -}}
{{- with (include "fogbroker.liveDeployment" . | fromYaml).spec -}}
  {{- $pod := .template.spec -}}
  {{- $onSqlite := false -}}
  {{- range $pod.volumes }}{{ if eq .name "journal" }}{{ $onSqlite = true }}{{ end }}{{ end -}}
  {{- if eq $onSqlite (not (empty $.Values.postgresql.urlSecret.name)) -}}
    {{- $serving := false -}}
    {{- range $pod.containers }}{{ if has "serve" (.args | default list) }}{{ $serving = true }}{{ end }}{{ end -}}
    {{- toYaml (dict "from" (ternary "SQLite" "PostgreSQL" $onSqlite) "serving" (and $serving (gt (int .replicas) 0))) -}}
  {{- end -}}
{{- end -}}
{{- end -}}

{{/* For "cpu" and "memory", the quota that refuses a container with no limit on it, if any does. */}}
{{- define "fogbroker.requiredLimits" -}}
{{- $required := dict -}}
{{- range $quota := (lookup "v1" "ResourceQuota" .Release.Namespace "").items -}}
  {{- if not (or $quota.spec.scopes $quota.spec.scopeSelector) -}}
    {{- range list "cpu" "memory" -}}
      {{- if hasKey ($quota.spec.hard | default dict) (print "limits." .) }}{{ $_ := set $required . $quota.metadata.name }}{{ end -}}
    {{- end -}}
  {{- end -}}
{{- end -}}
{{- if $required -}}
  {{- range (lookup "v1" "LimitRange" .Release.Namespace "").items -}}
    {{- range .spec.limits }}{{ range keys (.default | default dict) }}{{ $_ := unset $required . }}{{ end }}{{ end -}}
  {{- end -}}
{{- end -}}
{{- toYaml $required -}}
{{- end -}}
