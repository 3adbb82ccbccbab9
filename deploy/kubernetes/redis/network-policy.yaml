apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: valetgate-redis
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: valetgate-redis
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              valetgate/gateway: "true"
      ports:
        - port: 6379
