# Add no rewrite here: the path is signed. To remove a prefix, use the route's strip_prefix.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: valetgate
spec:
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
