# Scrapes the cluster that `skerry dev` starts. The alerts need one job for each cluster, with a name
# that begins with "skerry".
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: skerry
    static_configs:
      - targets: ["127.0.0.1:7600", "127.0.0.1:7601", "127.0.0.1:7602"]
