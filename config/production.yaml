# Any number of replicas behind a load balancer that ends TLS, sharing one Redis.
listen: 0.0.0.0:8080
public_url: https://api.example.com  # what clients sign, whatever the load balancer sends us
trusted_proxies: [10.0.0.0/8]        # the load balancer, whose X-Forwarded-For is believed

admin:
  listen: 0.0.0.0:9090               # probes, metrics and the admin API: keep it off the internet
  token: ${VALETGATE_ADMIN_TOKEN}    # openssl rand -hex 32

store:
  url: rediss://redis.internal:6379
  username: valetgate
  password: ${REDIS_PASSWORD}
  tls:
    ca: ca.crt
  encryption_keys:
    - ${VALETGATE_ENCRYPTION_KEY}    # openssl rand -base64 32

shutdown:
  delay: 10s                         # at least the time that the load balancer takes to see /readyz fail

plans:
  default:
    rate: 4/second
    quota: 5000/day
  partner:
    rate: 200/second
    burst: 400
    quota: [1000000/day, 20000000/month]
    per_user: { rate: 4/second }     # one user cannot spend the whole partner's rate
  internal: {}                       # no limits

routes:                              # the first match wins, so the narrow ones go first
  - path: /health
    upstream: &api [http://api-1.internal:3000, http://api-2.internal:3000]
    auth: none
  - name: user-data
    path: /users/{user}              # only with a token of that very user
    upstream: *api
    auth: user
  - name: api
    path: /
    upstream: *api
    timeout: 30s
