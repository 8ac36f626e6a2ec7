{{- with .Values.loadTest }}
{{- if .enabled }}
{{- $args := list "load" "/etc/fogbroker/fogbroker.toml" "--duration" .duration }}
{{- with .region }}{{ $args = concat $args (list "--region" .) }}{{ end }}
{{- with .rate }}{{ $args = concat $args (list "--rate" (toString .)) }}{{ end }}
{{- $pod := include "fogbroker.clientPod" (list $ "load" (concat $args .extraArgs)) | fromYaml }}
{{- $labels := include "fogbroker.labels" (list $ "load") }}
{{- /* A Job cannot be changed, so each revision has its own, and so has each render that differs. */}}
{{- $name := printf "%s-load-%s" (include "fogbroker.fullname" $) (list $.Release.Revision $labels $pod | toJson | sha256sum | trunc 7) }}
{{- /* A rollback makes its revision's Job again. It makes the ConfigMap below first, which stops the load. */}}
{{- $rollback := include "fogbroker.metadata" (list $ "rollback") | fromYaml }}
{{- $container := first $pod.containers }}
{{- $_ := set $container "command" (list "sh" "-c" `if [ "$ROLLED_BACK" ]; then echo "$ROLLED_BACK"; else exec fogbroker "$@"; fi` "load") }}
{{- $_ := set $container "env" (append $container.env (dict "name" "ROLLED_BACK" "valueFrom" (dict "configMapKeyRef" (dict "name" $rollback.name "key" $name "optional" true)))) }}
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ $name }}
  namespace: {{ quote $.Release.Namespace }}
  labels:
    {{- $labels | nindent 4 }}
spec:
  backoffLimit: 0
  activeDeadlineSeconds: {{ int .activeDeadlineSeconds }}
  template:
    metadata:
      labels:
        {{- $labels | nindent 8 }}
    spec:
      {{- toYaml $pod | nindent 6 }}
{{- /* Only a cluster lists its kinds. The output of `helm template` would be applied whole, hooks too. */}}
{{- if $.Capabilities.APIVersions.Has "v1/ConfigMap" }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- toYaml $rollback | nindent 2 }}
  annotations:
    helm.sh/hook: pre-rollback
  {{- with (include "fogbroker.liveDeployment" $ | fromYaml).metadata }}
  # `helm uninstall` deletes no hook.
  ownerReferences:
    - { apiVersion: apps/v1, kind: Deployment, name: {{ .name }}, uid: {{ quote .uid }} }
  {{- end }}
data:
  {{ $name }}: A rollback does not run the load test again.
{{- end }}
{{- end }}
{{- end }}
