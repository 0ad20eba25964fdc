# A whole prometheus.yml. Merge it into yours, and leave out the side that you do not run.
rule_files: [alerts.yml]

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["127.0.0.1:9093"]

global:
  scrape_interval: 1m
  scrape_timeout: 30s  # a ledger that does not answer takes 10 s to show as such
  evaluation_interval: 1m

scrape_configs:
  - job_name: rdexfer-registry
    static_configs:
      - targets: ["127.0.0.1:9451"]
  # One job for each ledger, with all the nodes that share it.
  - job_name: rdexfer-agent
    static_configs:
      - targets: ["127.0.0.1:9452"]
