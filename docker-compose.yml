# docker compose up --build --scale fast=4 --scale slow=16
x-paceline: &paceline
  build: .
  init: true
  read_only: true
  tmpfs: [/tmp]
  restart: unless-stopped

x-dispatcher: &dispatcher
  <<: *paceline
  command: [serve, --listen=0.0.0.0:8080, --admin=0.0.0.0:8081, --fast=fast:9000, --slow=slow:9000, --share=redis://store:6379]
  depends_on: [fast, slow, store]
  stop_grace_period: 35s

services:
  dispatcher-a:
    <<: *dispatcher
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:8081:8081"]

  dispatcher-b:
    <<: *dispatcher
    ports: ["127.0.0.1:8090:8080", "127.0.0.1:8091:8081"]

  # It only passes messages on, and so needs no volume.
  store:
    image: valkey/valkey:8.1-alpine
    command: [valkey-server, --save, ""]
    read_only: true
    restart: unless-stopped

  fast:
    <<: *paceline
    command: [worker, --listen=0.0.0.0:9000, --service-time=40ms, --name=fast]
    deploy: {replicas: 2}

  slow:
    <<: *paceline
    command: [worker, --listen=0.0.0.0:9000, --service-time=200ms, --name=slow]
    deploy: {replicas: 4}

  load:
    <<: *paceline
    command: [emulate, --url=dispatcher-a:8080, --url=dispatcher-b:8080, --rate=40, --duration=1h]
    depends_on: [dispatcher-a, dispatcher-b]

  prometheus:
    image: prom/prometheus:v2.53.0
    volumes:
      - ./deploy/prometheus/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./deploy/helm/paceline/alerts.yml:/etc/prometheus/alerts.yml:ro
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    image: grafana/grafana:11.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_AUTH_BASIC_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/paceline.json
    volumes:
      - ./deploy/grafana/datasource.yml:/etc/grafana/provisioning/datasources/datasource.yml:ro
      - ./deploy/grafana/provider.yml:/etc/grafana/provisioning/dashboards/provider.yml:ro
      - ./deploy/grafana/paceline.json:/etc/grafana/dashboards/paceline.json:ro
    ports: ["127.0.0.1:3000:3000"]
