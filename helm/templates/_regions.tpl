{{/* The regions of the values, each with its defaults, as YAML. */}}
{{- define "fogbroker.regions" -}}
{{- $given := .Values.regions | default (dict "example" (.Files.Get "files/example-region.yaml" | fromYaml)) -}}
{{- $regions := dict -}}
{{- range $name, $region := $given -}}
  {{- $merged := deepCopy ($.Values.regionDefaults | default dict) -}}
  {{- range $key, $value := $region }}{{ $_ := set $merged $key $value }}{{ end -}}
  {{- $_ := set $regions $name $merged -}}
{{- end -}}
{{- toYaml $regions -}}
{{- end -}}

{{/*
A TOML table and those under it. Takes (list HEADER MAP). Helm's toToml would write 50 as 50.0,
whereas the JSON of a number, a string or a list of them is already TOML.
*/}}
{{- define "fogbroker.table" -}}
{{- $header := first . }}
[{{ $header }}]
{{- range $key, $value := last . }}
{{- if not (or (kindIs "map" $value) (kindIs "invalid" $value) (eq (toString $value) "")) }}
{{ toJson $key }} = {{ toJson $value }}
{{- end }}
{{- end }}
{{- range $key, $value := last . }}
{{- if kindIs "map" $value }}
{{ include "fogbroker.table" (list (printf "%s.%s" $header (toJson $key)) $value) }}
{{- end }}
{{- end }}
{{- end -}}

{{- define "fogbroker.config" -}}
{{- .Values.config | default (include "fogbroker.table" (list "regions" (include "fogbroker.regions" . | fromYaml)) | trim) -}}
{{- end -}}
