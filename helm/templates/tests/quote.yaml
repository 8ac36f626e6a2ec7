{{- /* The first region that the configuration names. A quote crosses the transport, and changes nothing. */}}
{{- $region := regexFind "(?m)^[[\\s]*regions\\.[\"']?[A-Za-z0-9_-]+" (include "fogbroker.config" .) | splitList "." | last | trimAll "\"'" }}
apiVersion: v1
kind: Pod
metadata:
  {{- include "fogbroker.metadata" (list . "test") | nindent 2 }}
  annotations:
    helm.sh/hook: test
    {{- /* An earlier Helm may delete the pod before `helm test --logs` has read it. */}}
    helm.sh/hook-delete-policy: before-hook-creation{{ if semverCompare ">=4.3.0-0" .Capabilities.HelmVersion.Version }},hook-succeeded{{ end }}
spec:
  # Time to pull the image too, and just under the five minutes that Helm waits.
  activeDeadlineSeconds: 280
  {{- include "fogbroker.clientPod" (list . "quote" (list "quote" "--region" $region "--deadline-ms" "10")) | nindent 2 }}
