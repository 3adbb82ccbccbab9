# Add no rewrite here: the path is signed. To remove a prefix, use the route's strip_prefix.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: valetgate
  annotations:
    # A request that nginx sent again to another replica would be refused as a replay, which hides the timeout.
    nginx.ingress.kubernetes.io/proxy-next-upstream: "off"
    nginx.org/proxy-next-upstream: "off"
spec:
  # Add ingressClassName unless the cluster has a default class.
  tls:
    - hosts: [api.example.com]
      secretName: valetgate-tls
  rules:
    - host: api.example.com
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service:
                name: valetgate
                port:
                  name: http
