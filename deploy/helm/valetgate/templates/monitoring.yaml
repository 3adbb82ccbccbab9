{{- if include "valetgate.hasOperator" . }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ include "valetgate.name" . }}
  labels: {{ toJson .Values.monitoring.labels }}
spec:
  jobLabel: app.kubernetes.io/name  # job="valetgate", which the alerts and the dashboard look for
  selector:
    matchLabels:
      {{- include "valetgate.selector" . | nindent 6 }}
      app.kubernetes.io/component: admin
  endpoints:
    - port: admin
      interval: 15s
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "valetgate.name" . }}
  labels: {{ toJson .Values.monitoring.labels }}
spec:
  {{- .Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if .Values.monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "valetgate.name" . }}-dashboard
  labels:
    grafana_dashboard: "1"
data:
  valetgate.json: |
    {{- .Files.Get "files/dashboard.json" | nindent 4 }}
{{- end }}
