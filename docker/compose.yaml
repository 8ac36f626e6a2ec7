# A monitored broker under load, on one machine:
#   docker compose -f docker/compose.yaml up --build
# With --profile cluster, also two replicas that serve a second region on Kafka and PostgreSQL.
# Ports are published on loopback only, since nothing here has a real password.
name: fogbroker

x-fogbroker: &fogbroker
  build: { context: .., dockerfile: docker/Dockerfile }
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  restart: unless-stopped
  volumes: ["./config:/etc/fogbroker:ro"]

x-ready: &ready
  test:
    - CMD
    - python3
    - -c
    - import urllib.request; urllib.request.urlopen("http://127.0.0.1:9464/readyz")
  interval: 3s
  start_period: 2m

services:
  mosquitto:
    image: eclipse-mosquitto:2.0.22
    command: [mosquitto, -c, /mosquitto/config/mosquitto.conf]
    ports: ["127.0.0.1:1883:1883"]
    volumes:
      - ./mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - ../helm/files/mosquitto.conf:/mosquitto/tuned/mosquitto.conf:ro

  broker:
    <<: *fogbroker
    command: [serve, /etc/fogbroker/fogbroker.toml]
    environment:
      FOGBROKER_MQTT: mqtt://mosquitto:1883
      FOGBROKER_STATE: /var/lib/fogbroker/fogbroker.db
    ports: ["127.0.0.1:9464:9464"]
    volumes: ["./config:/etc/fogbroker:ro", "journal:/var/lib/fogbroker"]
    healthcheck: *ready
    depends_on:
      mosquitto: { condition: service_started }

  load:
    <<: *fogbroker
    command: [load, /etc/fogbroker/fogbroker.toml, --duration, 1h]
    environment:
      FOGBROKER_MQTT: mqtt://mosquitto:1883
      FOGBROKER_HTTP: broker:9464
    depends_on:
      broker: { condition: service_healthy }

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus.yaml:/etc/prometheus/prometheus.yml:ro
      - ../helm/files/alerts.yaml:/etc/prometheus/alerts.yaml:ro

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/fogbroker.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/datasource.yaml:/etc/grafana/provisioning/datasources/fogbroker.yaml:ro
      - ./grafana/dashboards.yaml:/etc/grafana/provisioning/dashboards/fogbroker.yaml:ro
      - ../helm/files/dashboard.json:/etc/grafana/dashboards/fogbroker.json:ro

  kafka:
    profiles: [cluster]
    image: apache/kafka:4.1.2
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_LISTENERS: INSIDE://:19092,OUTSIDE://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,OUTSIDE://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,OUTSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]

  postgres:
    profiles: [cluster]
    image: postgres:17
    environment: { POSTGRES_USER: fogbroker, POSTGRES_PASSWORD: fogbroker }
    volumes: ["postgres:/var/lib/postgresql/data"]

  replica:
    <<: *fogbroker
    profiles: [cluster]
    deploy: { replicas: 2 }
    command: [serve, /etc/fogbroker/cluster.toml]
    environment:
      FOGBROKER_KAFKA: kafka:19092
      FOGBROKER_STATE: postgresql://fogbroker@postgres/fogbroker
      FOGBROKER_STATE_PASSWORD: fogbroker
    healthcheck: *ready
    depends_on:
      kafka: { condition: service_started }
      postgres: { condition: service_started }

  kafka-load:
    <<: *fogbroker
    profiles: [cluster]
    command: [load, /etc/fogbroker/cluster.toml, --duration, 1h]
    environment:
      FOGBROKER_KAFKA: kafka:19092
      # No one replica has all the metrics to check.
      FOGBROKER_HTTP: ""
    depends_on:
      replica: { condition: service_healthy }

volumes:
  journal:
  kafka:
  postgres:
