# /etc/valetgate/valetgate.yaml: one gateway that ends TLS itself, on the embedded store.
listen: 0.0.0.0:443
public_url: https://api.example.com
tls:
  cert: tls.crt
  key: tls.key
store:
  url: sqlite:/var/lib/valetgate/valetgate.db  # the only folder that the unit may write to
routes:
  - path: /
    upstream: http://127.0.0.1:3000
