listen: "[::]:8080"            # IPv4 too
public_url: https://api.example.com
# The pod networks, of which the NetworkPolicy admits only the ingress controller.
trusted_proxies: [10.0.0.0/8, "fd00::/8"]
workers: 2                     # with no CPU limit, the default would be every core of the node
admin:
  listen: "[::]:9090"          # the kubelet and Prometheus come to the pod's address
  token: ${file:admin-token}
store:
  url: redis://valetgate-redis:6379
  password: ${file:redis-password}
  encryption_keys: ["${file:encryption-key}"]
shutdown:                      # together less than terminationGracePeriodSeconds
  delay: 10s                   # requests keep coming until the ingress controller has seen the pod leave
  deadline: 30s
routes:
  - path: /
    upstream: http://api:3000
