# docker compose up                         Redis, two replicas, nginx on 127.0.0.1:8000, and a simulator run
# docker compose run --rm load              the load test (profile `load`)
# docker compose --profile monitoring up    adds Prometheus on :9090 and Grafana on :3000
name: blindbeam

x-blindbeam: &blindbeam
  image: blindbeam-testbed # replica1 builds it
  pull_policy: never
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-replica: &replica
  <<: *blindbeam
  restart: unless-stopped
  stop_grace_period: 35s
  environment:
    BLINDBEAM_STORE_URL: redis://redis:6379
    BLINDBEAM_API_KEY: ${BLINDBEAM_API_KEY:-}
    # A key is optional, since ports are published on loopback alone. A web page can still reach those.
    BLINDBEAM_ALLOW_ANONYMOUS: "true"
    BLINDBEAM_ALLOWED_HOSTS: localhost,127.0.0.1,nginx,replica1,replica2
  networks: [front, store]
  depends_on:
    redis:
      condition: service_healthy

x-client: &client
  <<: *blindbeam
  environment:
    BLINDBEAM_URL: http://nginx:8080
    BLINDBEAM_API_KEY: ${BLINDBEAM_API_KEY:-}
  healthcheck:
    disable: true
  networks: [front]
  depends_on:
    nginx:
      condition: service_healthy

services:
  redis:
    image: redis:7.4.6-alpine
    restart: unless-stopped
    # It has no password, and only the replicas are on its network.
    command: [redis-server, /usr/local/etc/redis/redis.conf, --dir, /data, --protected-mode, "no"]
    volumes:
      - ./deploy/redis.conf:/usr/local/etc/redis/redis.conf:ro
      - redis-data:/data
    networks: [store]
    healthcheck:
      test: [CMD-SHELL, "redis-cli ping | grep -q PONG"]
      interval: 2s
      timeout: 2s
      start_period: 60s

  replica1:
    <<: *replica
    build: .
  replica2: *replica

  nginx:
    image: nginx:1.28.0-alpine
    restart: unless-stopped
    user: nginx
    entrypoint: [nginx, -p, /tmp/, -e, stderr, -c, /etc/nginx/nginx.conf]
    volumes:
      - ./deploy/nginx.conf:/etc/nginx/nginx.conf:ro
    ports:
      - "127.0.0.1:${TESTBED_PORT:-8000}:8080"
    networks: [front]
    depends_on:
      # nginx resolves the replicas' names once, so it restarts when Compose replaces one.
      replica1: {condition: service_healthy, restart: true}
      replica2: {condition: service_healthy, restart: true}
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8080/readyz"]
      interval: 5s
      timeout: 3s
      start_period: 30s

  simulator:
    <<: *client
    command: [blindbeam-sim, run]

  load:
    <<: *client
    profiles: [load]
    entrypoint: [blindbeam-sim, load, --mode, slot]
    command: [--find-capacity]

  prometheus:
    image: prom/prometheus:v3.5.0
    profiles: [monitoring]
    restart: unless-stopped
    environment:
      BLINDBEAM_API_KEY: ${BLINDBEAM_API_KEY:-unset}
    # Prometheus takes the key from a file only.
    entrypoint:
      - /bin/sh
      - -c
      - >-
        printf %s "$$BLINDBEAM_API_KEY" > /tmp/api_key &&
        exec prometheus --config.file=/etc/prometheus/prometheus.yml --storage.tsdb.path=/prometheus
    volumes:
      - ./deploy/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - prometheus-data:/prometheus
    ports:
      - "127.0.0.1:9090:9090"
    networks: [front]

  grafana:
    image: grafana/grafana:12.1.0
    profiles: [monitoring]
    restart: unless-stopped
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/blindbeam.json
    volumes:
      - ./deploy/grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./deploy/grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
    ports:
      - "127.0.0.1:3000:3000"
    networks: [front]
    depends_on: [prometheus]

networks:
  front:
  store:
    internal: true

volumes:
  redis-data:
  prometheus-data:
