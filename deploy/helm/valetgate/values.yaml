# The backend, such as http://api:3000. It may be left out under forwardAuth, or where config.routes names the backends.
upstream: ""
# The URL that clients call and sign, such as https://api.example.com. It gives the HTTPRoute and the Ingress their host.
# Under forwardAuth it may be left out, unless TLS ends in front of the ingress.
publicUrl: ""
# The networks whose X-Forwarded-* headers are believed. Turn networkPolicy on with it, or any pod there can forge them.
trustedProxies: []
# nginx, caddy, traefik or envoy. That ingress can then ask about requests on the Service's port 9091.
forwardAuth: ""
# Any key of the gateway's own configuration. It is merged over what the chart writes, and a list replaces the chart's.
config: {}

image:
  repository: ""  # required, since no image is published
  tag: ""  # the chart's appVersion
  pullSecrets: []

# A Secret with admin-token, encryption-key and, for the bundled Redis, redis-password. Without one, the chart makes it.
existingSecret: ""
# Further Secrets, whose keys become files beside the configuration.
extraSecrets: []

redis:
  bundled: true
  image: redis:7.4-alpine
  storage: 4Gi
  storageClassName: ""
  # For a Redis of your own: its URL, unless config.store names Sentinels or a Cluster, and a Secret with redis-password.
  url: ""
  passwordSecret: ""

# There is an HTTPRoute if this names a Gateway, such as [{name: public, sectionName: https}].
httpRoute:
  parentRefs: []

ingress:
  enabled: false
  className: ""
  tlsSecret: ""
  annotations:
    # A request that nginx sent again to another replica would be refused as a replay, which hides the timeout.
    nginx.ingress.kubernetes.io/proxy-next-upstream: "off"
    nginx.org/proxy-next-upstream: "off"

networkPolicy:
  # Admits only namespaces labelled valetgate/client=true to the gateway, and valetgate/monitor=true to its admin port.
  enabled: false
  # Admits only the gateway to the pods with these labels.
  backend:
    matchLabels: {}
    # The port of those pods, which may not be their Service's. It is required with matchLabels.
    port: 0
    # Under forwardAuth the ingress forwards, so it is admitted too: the labels of its namespace, and of its pods.
    ingressNamespaceLabels: {}
    ingressPodLabels: {}

monitoring:
  # A ServiceMonitor and a PrometheusRule. With auto, they are made where the cluster has the Prometheus Operator.
  operator: auto
  # What your Prometheus selects those two by, such as {release: kube-prometheus-stack}.
  labels: {}
  # A ConfigMap for Grafana's dashboard sidecar.
  dashboard: true

autoscaling:
  minReplicas: 3
  maxReplicas: 10
# More than config.shutdown's delay and deadline together.
terminationGracePeriodSeconds: 45
resources:
  requests:
    cpu: 500m
    memory: 256Mi
  limits:
    memory: 768Mi  # room for limits.buffered_bodies and a full cache
nodeSelector: {}
tolerations: []
