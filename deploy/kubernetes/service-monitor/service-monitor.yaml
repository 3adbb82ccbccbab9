apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: valetgate
spec:
  jobLabel: app.kubernetes.io/name  # job="valetgate", which the alerts and the dashboard look for
  selector:
    matchLabels:
      app.kubernetes.io/name: valetgate
      app.kubernetes.io/component: admin
  endpoints:
    - port: admin
      interval: 15s
