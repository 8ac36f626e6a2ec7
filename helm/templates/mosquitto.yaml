{{- define "fogbroker.mosquittoConfig" -}}
{{ .Files.Get "files/mosquitto.conf" }}
listener 1883
password_file /mosquitto/run/passwords
{{- if include "fogbroker.mosquittoUsers" . }}
acl_file /mosquitto/run/acl
{{- end }}
# Past these Mosquitto drops messages, where it would otherwise be killed and lose them all.
max_queued_bytes 67108864
memory_limit {{ .Values.mosquitto.memoryLimitBytes | default 201326592 | int64 }}
persistent_client_expiration 7d
{{ .Values.mosquitto.extraConfig }}
{{- end }}
{{- $self := list . "mosquitto" }}
{{- $name := print (include "fogbroker.fullname" .) "-mosquitto" }}
{{- if or (and (include "fogbroker.hasMosquitto" .) (not .Values.mosquitto.passwordSecret.name)) (include "fogbroker.madeEarlier" (list . "Secret" $name)) }}
apiVersion: v1
kind: Secret
metadata:
  {{- include "fogbroker.metadata" $self | nindent 2 }}
  annotations:
    # Gateways and nodes hold it.
    helm.sh/resource-policy: keep
data:
  password: {{ lookup "v1" "Secret" .Release.Namespace $name | dig "data" "password" (randAlphaNum 32 | b64enc) | quote }}
{{- end }}
{{- if include "fogbroker.hasMosquitto" . }}
{{- $password := include "fogbroker.mosquittoPassword" . | fromYaml }}
{{- $users := include "fogbroker.mosquittoUsers" . }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "fogbroker.metadata" $self | nindent 2 }}
data:
  mosquitto.conf: |
    {{- include "fogbroker.mosquittoConfig" . | trim | nindent 4 }}
  start.sh: |
    {{- .Files.Get "files/start-mosquitto.sh" | trim | nindent 4 }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "fogbroker.metadata" $self | nindent 2 }}
spec:
  replicas: 1
  strategy:
    # Two at once would each have some of the clients.
    type: Recreate
  selector:
    matchLabels:
      {{- include "fogbroker.selector" $self | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "fogbroker.selector" $self | nindent 8 }}
      annotations:
        checksum/config: {{ include "fogbroker.mosquittoConfig" . | sha256sum | quote }}
    spec:
      {{- include "fogbroker.pod" . | nindent 6 }}
      containers:
        - name: mosquitto
          image: {{ quote .Values.mosquitto.image }}
          {{- include "fogbroker.restricted" . | nindent 10 }}
          command:
            - sh
            - /mosquitto/config/start.sh
            - {{ .Values.topicPrefix | default "fog" | trim | trimSuffix "/" | quote }}
          ports:
            - { name: mqtt, containerPort: 1883 }
          {{- range list "startupProbe" "livenessProbe" "readinessProbe" }}
          {{ . }}:
            {{- merge (dict "tcpSocket" (dict "port" "mqtt")) (get $.Values .) | toYaml | nindent 12 }}
          {{- end }}
          resources:
            {{- toYaml .Values.mosquitto.resources | nindent 12 }}
          volumeMounts:
            - { name: config, mountPath: /mosquitto/config, readOnly: true }
            - { name: secret, mountPath: /mosquitto/secret, readOnly: true }
            {{- if $users }}
            - { name: users, mountPath: /mosquitto/users, readOnly: true }
            {{- end }}
            - { name: run, mountPath: /mosquitto/run }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - name: config
          configMap:
            name: {{ $name }}
        - name: secret
          secret:
            secretName: {{ quote $password.name }}
            defaultMode: 288  # 0440
            items:
              - { key: {{ quote $password.key }}, path: password }
        {{- if $users }}
        - name: users
          secret:
            secretName: {{ quote $users }}
            defaultMode: 288  # 0440
        {{- end }}
        - name: run
          emptyDir: { medium: Memory, sizeLimit: 8Mi }
        - name: tmp
          emptyDir: { medium: Memory, sizeLimit: 1Mi }
---
apiVersion: v1
kind: Service
metadata:
  {{- include "fogbroker.metadata" $self | nindent 2 }}
  {{- with .Values.mosquitto.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.mosquitto.service.type }}
  selector:
    {{- include "fogbroker.selector" $self | nindent 4 }}
  ports:
    - { name: mqtt, port: 1883, targetPort: mqtt }
{{- end }}
