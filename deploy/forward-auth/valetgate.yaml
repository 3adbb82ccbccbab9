# The gateway's side. Each of the other files here listens on port 8080, asks the gateway on 9091, and forwards to 3000.
listen:
  - address: 127.0.0.1:9091
    forward_auth: nginx        # or caddy, traefik, envoy
trusted_proxies: [127.0.0.1]   # the ingress, which alone may ask
# If TLS ends in front of the ingress, or the host changes on the way, name the URL that clients call and sign.
# public_url: https://api.example.com
routes:
  - path: /health
    exact: true
    auth: none
  - path: /
