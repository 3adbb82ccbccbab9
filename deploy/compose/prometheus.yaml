global:
  scrape_interval: 15s
  evaluation_interval: 15s
rule_files: [alerts.yaml]
scrape_configs:
  - job_name: valetgate  # the alerts and the dashboard look for this name
    static_configs:
      - targets: ["valetgate:9090"]
