apiVersion: 1

providers:
  - name: blindbeam
    type: file
    options:
      path: /etc/grafana/dashboards
