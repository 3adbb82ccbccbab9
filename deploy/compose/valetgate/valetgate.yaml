# Edit it while the gateway runs: it is reloaded.
listen: 0.0.0.0:8080
admin:
  listen: 0.0.0.0:9090
  token: ${VALETGATE_ADMIN_TOKEN}
store:
  url: redis://redis:6379
  password: ${REDIS_PASSWORD}
  encryption_keys: ["${VALETGATE_ENCRYPTION_KEY}"]
routes:
  - path: /
    upstream: http://backend:3000
