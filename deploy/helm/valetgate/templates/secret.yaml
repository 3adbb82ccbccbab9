{{- if not .Values.existingSecret }}
{{- $name := include "valetgate.name" . }}
{{- $kept := (lookup "v1" "Secret" .Release.Namespace $name).data | default dict }}
# Without the encryption key the records cannot be read. So an upgrade keeps the values, an uninstall keeps the Secret,
# and a tool that renders without asking the cluster fails to replace them.
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}
  annotations:
    helm.sh/resource-policy: keep
immutable: true
data:
  admin-token: {{ get $kept "admin-token" | default (randAlphaNum 48 | b64enc) }}
  encryption-key: {{ get $kept "encryption-key" | default (randBytes 32 | b64enc) }}
  redis-password: {{ get $kept "redis-password" | default (randAlphaNum 48 | b64enc) }}
{{- end }}
