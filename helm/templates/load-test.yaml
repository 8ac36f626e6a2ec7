{{- with .Values.loadTest }}
{{- if .enabled }}
{{- $args := list "load" "/etc/fogbroker/fogbroker.toml" "--duration" .duration }}
{{- with .region }}{{ $args = concat $args (list "--region" .) }}{{ end }}
{{- with .rate }}{{ $args = concat $args (list "--rate" (toString .)) }}{{ end }}
apiVersion: batch/v1
kind: Job
metadata:
  # A Job cannot be changed, so each revision has its own.
  name: {{ include "fogbroker.fullname" $ }}-load-{{ $.Release.Revision }}
  namespace: {{ quote $.Release.Namespace }}
  labels:
    {{- include "fogbroker.labels" (list $ "load") | nindent 4 }}
spec:
  backoffLimit: 0
  activeDeadlineSeconds: {{ int .activeDeadlineSeconds }}
  template:
    metadata:
      labels:
        {{- include "fogbroker.labels" (list $ "load") | nindent 8 }}
    spec:
      {{- include "fogbroker.clientPod" (list $ "load" (concat $args .extraArgs)) | nindent 6 }}
{{- end }}
{{- end }}
