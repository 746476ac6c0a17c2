global:
  scrape_interval: 5s
  evaluation_interval: 15s
rule_files: [alerts.yml]
scrape_configs:
  - job_name: paceline
    static_configs:  # unlike a name in DNS, a listed target is still known when it is down
      - targets: ["dispatcher-a:8081", "dispatcher-b:8081"]
