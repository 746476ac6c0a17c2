global:
  scrape_interval: 5s
  evaluation_interval: 15s
rule_files: [/etc/prometheus/alerts*.yml]
scrape_configs:
  - job_name: paceline
    dns_sd_configs:
      - {names: [paceline-admin], type: A, port: 8081}
