# Port 3000 is not listed, so nobody goes around the gateway even if the backend listens on every address.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: api
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: api
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels:
              valetgate/client: "true"
      ports:
        - port: 8080
    - from:
        - namespaceSelector:
            matchLabels:
              valetgate/monitor: "true"
      ports:
        - port: 9090
