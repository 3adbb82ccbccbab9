apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: valetgate
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: valetgate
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
---
# The backend believes the identity headers, so only the gateway may reach it. Give this your backend's labels.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: valetgate-backend
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: api
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: valetgate
      ports:
        - port: 3000
