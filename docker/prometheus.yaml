global:
  scrape_interval: 5s
  evaluation_interval: 15s
rule_files: [alerts.yaml]
scrape_configs:
  - job_name: streammatch
    dns_sd_configs:
      - { names: [daemon], type: A, port: 9464 }
