apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "valetgate.name" . }}
data:
  valetgate.yaml: |
    {{- include "valetgate.config" . | nindent 4 }}
