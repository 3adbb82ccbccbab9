# Add no URLRewrite filter here: the path is signed. To remove a prefix, use the route's strip_prefix.
# Add no retries either: a request that is sent again is refused as a replay.
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  name: valetgate
spec:
  parentRefs:
    - name: public  # your Gateway, and its listener that ends TLS
      sectionName: https
  hostnames: [api.example.com]
  rules:
    - backendRefs:
        - name: valetgate
          port: 80
