image:
  # Build docker/Dockerfile, and push it to a registry that the cluster can read.
  repository: fogbroker
  # Default: the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []
fullnameOverride: ""

# More than one needs PostgreSQL.
replicaCount: 1
logLevel: info

# The regions, with the keys of the configuration file. Empty: files/example-region.yaml, as the
# region "example". A change reaches the running pods without a restart.
# Put a name in quotes if YAML could read it as something else, as it does y, no, 010 and 1.50.
regions: {}
# Keys for each region that does not set them. A region drops one by setting it to "".
regionDefaults:
  lease_ttl: 5m
# In place of the two above, a whole configuration file: --set-file config=fogbroker.toml
config: ""
# Files beside the configuration, by name: --set-file 'files.fleet\.csv=fleet.csv'
files: {}

# What every topic begins with. Default: fog.
topicPrefix: ""

# Your own MQTT server: mqtt://, mqtts://, ws:// or wss://. Setting it leaves the chart's Mosquitto out.
mqtt:
  url: ""
  username: ""
  passwordSecret: { name: "", key: password }
  caSecret: { name: "", key: ca.crt }
  # A Secret of type kubernetes.io/tls.
  certificateSecret: { name: "" }
  # Each becomes a FOGBROKER_MQTT_* variable, as in { alpn: mqtt }. See docs/connections.md.
  settings: {}

kafka:
  # host:port, separated by commas.
  bootstrapServers: ""
  tls: false
  # PLAIN, SCRAM-SHA-256 or SCRAM-SHA-512.
  sasl: ""
  username: ""
  passwordSecret: { name: "", key: password }
  caSecret: { name: "", key: ca.crt }
  certificateSecret: { name: "" }

# Naming the Secret that holds a postgresql:// URL puts the journal there, and not in SQLite.
postgresql:
  urlSecret: { name: "", key: url }
  # Only if the URL has no password in it.
  passwordSecret: { name: "", key: password }
  # For a URL with sslmode=verify-full.
  caSecret: { name: "", key: ca.crt }

# The volume of the SQLite journal. It outlives `helm uninstall`. SQLite needs block storage or a
# local disk, never a network file system.
persistence:
  size: 5Gi
  storageClass: ""
  existingClaim: ""

# Runs the pod idle, with its volume mounted, for a restore or a migration.
maintenance: false

# A small MQTT server with no TLS. Its user "fogbroker" may do anything.
mosquitto:
  enabled: true
  image: eclipse-mosquitto:2.0.22
  # Empty: a password is generated, and outlives upgrades and `helm uninstall`. Tools that only run
  # `helm template`, such as Argo CD, cannot keep it, and need a Secret named here.
  passwordSecret: { name: "", key: password }
  # Further users, under an access list. Each key is ROLE.NAME, and its value is the password. The
  # roles are gateway, node, nodes (any node), cloud and operator.
  usersSecret: { name: "" }
  # Past this it drops messages. Keep it under the limit in `resources`.
  memoryLimitBytes: 201326592
  # Further lines for mosquitto.conf.
  extraConfig: ""
  service:
    type: ClusterIP
    annotations: {}
  resources:
    requests: { cpu: 50m, memory: 32Mi }
    limits: { memory: 256Mi }

# Runs the agent on the cluster's own machines, each of which becomes a fog node of its name.
fognode:
  enabled: false
  # The agent's file: --set-file fognode.config=fognode.toml. In it, {host} is the pod's address.
  config: ""
  # An image with fognode and your workers. Default: the broker's.
  image: ""
  # mqtt or kafka. Default: mqtt, if there is an MQTT server.
  transport: ""
  # Default: the broker's own login.
  username: ""
  passwordSecret: { name: "", key: password }
  # Lets gateways outside the cluster reach the workers. The restricted profile forbids it.
  hostNetwork: false
  # How long a stopped agent's leases may run on. An upgrade waits this long for each round of nodes.
  drainSeconds: 120
  # How many nodes an upgrade drains in a round: a number, or a share such as 25%.
  maxUnavailable: 1
  nodeSelector: {}
  tolerations: []
  extraEnv: []
  resources:
    requests: { cpu: 50m, memory: 64Mi }
    limits: { memory: 512Mi }

# No CPU limit: throttling would show as latency.
resources:
  requests: { cpu: 500m, memory: 384Mi }
  limits: { memory: 1Gi }
# Refuse values that lack a limit which a ResourceQuota requires. Turn this off if Helm may not list
# the namespace's quotas and limit ranges.
checkQuotas: true

# Where the platform assigns ids, as OpenShift does, set the first three to null.
podSecurityContext:
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  runAsNonRoot: true
  seccompProfile: { type: RuntimeDefault }

# Timings of the probes.
startupProbe: { periodSeconds: 2, timeoutSeconds: 2, failureThreshold: 150 }
livenessProbe: { periodSeconds: 10, timeoutSeconds: 5, failureThreshold: 3 }
readinessProbe: { periodSeconds: 5, timeoutSeconds: 3, failureThreshold: 2 }

podAnnotations:
  prometheus.io/scrape: "true"
  prometheus.io/port: "9464"
podLabels: {}
# Variables for the broker. One that the chart also sets takes the value given here.
extraEnv: []
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
# Replicas spread across each of these where they can.
spreadAcross: [kubernetes.io/hostname, topology.kubernetes.io/zone]

podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

networkPolicy:
  enabled: true
  # Who may reach /metrics and the status page, beside the pods of the release's namespace.
  httpFrom:
    - namespaceSelector: {}
      podSelector:
        matchLabels: { app.kubernetes.io/name: prometheus }
  # Who may reach the chart's Mosquitto, beside the release's own pods. Empty: anyone.
  mqttFrom: []
  # Egress rules for your own MQTT, Kafka and PostgreSQL. Empty: if you name any of them, the
  # broker may connect anywhere. DNS and the chart's Mosquitto are always allowed.
  egress: []

monitoring:
  # These two need the Prometheus operator. Their labels are those by which it selects them.
  serviceMonitor:
    enabled: false
    interval: 15s
    labels: {}
  rules:
    enabled: false
    labels: {}
    # The label matchers of this release's series. Default: those that the ServiceMonitor gives.
    selector: ""
  # A ConfigMap for Grafana's sidecar.
  dashboard:
    enabled: false
    labels: { grafana_dashboard: "1" }

# A Job that runs `fogbroker load` at each install or upgrade, and not at a rollback. Its leases are
# real, and are charged.
loadTest:
  enabled: false
  # Needed where there are several. One that learns must have a guess under `demand`, to draw from.
  region: ""
  # Such as 100/s. Default: the region's own demand.
  rate: ""
  duration: 1m
  extraArgs: []
  # The Job is stopped after this long, its wait for the broker included.
  activeDeadlineSeconds: 3600
  resources:
    requests: { cpu: 500m, memory: 256Mi }
    limits: { memory: 1Gi }
