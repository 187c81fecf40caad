apiVersion: 1
providers:
  - name: streammatch
    type: file
    options: { path: /etc/grafana/dashboards }
