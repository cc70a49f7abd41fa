global:
  scrape_interval: 5s

scrape_configs:
  # Each replica keeps its own counters, so they are scraped directly and not through nginx.
  - job_name: blindbeam
    authorization:
      credentials_file: /tmp/api_key # docker-compose.yml writes it from BLINDBEAM_API_KEY
    static_configs:
      - targets: ["replica1:8000", "replica2:8000"]
