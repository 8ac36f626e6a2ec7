global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files: [/etc/prometheus/alerts.yaml]

scrape_configs:
  - job_name: fogbroker
    static_configs:
      - targets: ["broker:9464"]
    # The replicas of the profile "cluster", while they run.
    dns_sd_configs:
      - { names: [replica.], type: A, port: 9464, refresh_interval: 10s }
