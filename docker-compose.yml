# There is no default key. Make your own, then start:
#
#   printf 'MIREC_API_KEYS=%s\nMIREC_ADMIN_KEYS=%s\n' "$(openssl rand -hex 24)" "$(openssl rand -hex 24)" > .env
#   sudo chown -R 10001 deploy/settings/bundles
#   docker compose up --build
name: mirec

x-mirec: &mirec
  build: .
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # Time for `serving.drain`, and then up to 20 s to finish requests and flush queued logs.
  stop_grace_period: 30s
  depends_on:
    redis: { condition: service_healthy }
  networks: [store]
  volumes:
    # The folder that holds mirec.toml and bundles/.
    - ${SETTINGS_DIR:-./deploy/settings}:/etc/mirec:ro
    - logs:/data
  environment: &environment
    MIREC_REDIS_URL: redis://redis:6379/0

services:
  ranker:
    <<: *mirec
    command: [serve]
    networks: [default, store]
    ports: ["${PUBLISH_AT:-127.0.0.1:8000}:8000"]
    environment:
      <<: *environment
      MIREC_WORKERS: ${MIREC_WORKERS:-2}
      MIREC_API_KEYS: ${MIREC_API_KEYS:?set MIREC_API_KEYS to a secret of your own}
      MIREC_ADMIN_KEYS: ${MIREC_ADMIN_KEYS:?set MIREC_ADMIN_KEYS to a secret of your own}
      MIREC_VIEWER_KEYS: ${MIREC_VIEWER_KEYS:-}
      MIREC_CLIENT_KEYS: ${MIREC_CLIENT_KEYS:-}

  controller:
    <<: *mirec
    command: [controller, --probe-port, "8000"]

  archiver:
    <<: *mirec
    command: [archive]
    # It takes erased users out of the bundles, so it has to write to them.
    volumes: &writing_bundles
      - ${SETTINGS_DIR:-./deploy/settings}:/etc/mirec:ro
      - logs:/data
      - ${SETTINGS_DIR:-./deploy/settings}/bundles:/etc/mirec/bundles
    # The archiver listens on no port, so the image's health check does not apply.
    healthcheck: { disable: true }

  # For feeds with the `retrain` setting: docker compose --profile retrain up --build
  retrainer:
    <<: *mirec
    profiles: [retrain]
    build: { context: ., target: train }
    command: [retrain]
    volumes: *writing_bundles
    # A small weight beside the default of 1024, since niceness counts only within a container.
    cpu_shares: 64
    environment:
      <<: *environment
      OMP_NUM_THREADS: "1"
    healthcheck: { disable: true }

  redis:
    image: redis:7.2-alpine
    command: [redis-server, --appendonly, "yes", --appendfsync, everysec, --maxmemory-policy, noeviction, --save, ""]
    restart: unless-stopped
    networks: [store]
    volumes: ["redis:/data"]
    healthcheck:
      test: [CMD-SHELL, "redis-cli dbsize | grep -qE '^[0-9]+'"]
      interval: 2s
      start_period: 5m

  # docker compose run --rm locust
  locust:
    profiles: [loadtest]
    build:
      context: .
      args: { EXTRAS: "[loadtest]" }
    command: [loadtest, --url, "http://ranker:8000"]
    environment:
      MIREC_KEY: ${MIREC_KEY:-${MIREC_ADMIN_KEYS}}
    healthcheck: { disable: true }
    depends_on:
      ranker: { condition: service_healthy }
      controller: { condition: service_healthy }

networks:
  # Redis has no password, so this network keeps it reachable only from mirec's own containers.
  store: { internal: true }

volumes:
  logs:
  redis:
