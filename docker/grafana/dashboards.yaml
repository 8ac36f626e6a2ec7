apiVersion: 1
providers:
  - name: fogbroker
    type: file
    options: { path: /etc/grafana/dashboards }
