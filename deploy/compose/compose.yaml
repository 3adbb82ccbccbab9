# The gateway, Redis, Prometheus and a sample backend. The three secrets come from a .env file: see docs/2-guides/deploy.md.
name: valetgate

x-locked-down: &locked-down
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  valetgate:
    <<: *locked-down
    build:
      context: ../..
      dockerfile: deploy/Dockerfile
    image: valetgate:0.1.0
    environment:
      VALETGATE_CONFIG: /etc/valetgate/valetgate.yaml  # for `docker compose exec valetgate valetgate …`
      VALETGATE_ADMIN_TOKEN: ${VALETGATE_ADMIN_TOKEN:?set it in .env}
      VALETGATE_ENCRYPTION_KEY: ${VALETGATE_ENCRYPTION_KEY:?set it in .env}
      REDIS_PASSWORD: ${REDIS_PASSWORD:?set it in .env}
    volumes:
      # The folder, since a mount of the file alone would not follow an editor that replaces it.
      - ./valetgate:/etc/valetgate:ro
    tmpfs: [/tmp]
    ports:
      - 127.0.0.1:8080:8080
      - 127.0.0.1:9090:9090
    networks: [default, backend, store]
    stop_grace_period: 25s
    depends_on:
      redis:
        condition: service_healthy

  # Replace it with your API. It publishes no port, so the gateway is the only way in.
  backend:
    <<: *locked-down
    image: traefik/whoami:v1.10
    command: ["--port", "3000"]
    user: "65532:65532"
    networks: [backend]

  redis:
    <<: *locked-down
    image: redis:7.4-alpine
    user: redis
    command:
      - redis-server
      - --requirepass
      - ${REDIS_PASSWORD:?set it in .env}
      - --appendonly
      - "yes"
      - --maxmemory
      - 512mb
      - --maxmemory-policy
      - noeviction  # an evicted nonce would let a replay in
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?set it in .env}
    healthcheck:
      test: [CMD, redis-cli, -e, ping]
      interval: 5s
    volumes:
      - redis:/data
    networks: [store]

  prometheus:
    <<: *locked-down
    image: prom/prometheus:v3.5.0
    volumes:
      - ./prometheus.yaml:/etc/prometheus/prometheus.yml:ro
      - ../monitoring/alerts.yaml:/etc/prometheus/alerts.yaml:ro
      - prometheus:/prometheus
    ports:
      - 127.0.0.1:9091:9090

networks:
  backend:
  store:
    internal: true

volumes:
  prometheus:
  redis:
