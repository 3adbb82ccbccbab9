{{/* It is short enough for the suffixes of the other names, and of a StatefulSet's revisions. */}}
{{- define "valetgate.name" -}}
{{- $name := ternary .Release.Name (printf "%s-valetgate" .Release.Name) (contains "valetgate" .Release.Name) -}}
{{- $name | trunc 45 | trimSuffix "-" -}}
{{- end -}}

{{- define "valetgate.selector" -}}
app.kubernetes.io/name: valetgate
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "valetgate.redisSelector" -}}
app.kubernetes.io/name: valetgate-redis
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "valetgate.secret" -}}
{{- .Values.existingSecret | default (include "valetgate.name" .) -}}
{{- end -}}

{{- define "valetgate.host" -}}
{{- (urlParse (required "publicUrl is required, for its host" .Values.publicUrl)).hostname -}}
{{- end -}}

{{/* Not empty if the gateway forwards requests itself. */}}
{{- define "valetgate.forwards" -}}
{{- $routes := .Values.config.routes | default list -}}
{{- if or .Values.upstream (not .Values.forwardAuth) (and $routes (first $routes).upstream) }}true{{ end -}}
{{- end -}}

{{/* Not empty if there is to be a ServiceMonitor. */}}
{{- define "valetgate.hasOperator" -}}
{{- $wanted := toString .Values.monitoring.operator -}}
{{- if or (eq $wanted "true") (and (eq $wanted "auto") (.Capabilities.APIVersions.Has "monitoring.coreos.com/v1")) }}true{{ end -}}
{{- end -}}

{{- define "valetgate.containerSecurity" -}}
allowPrivilegeEscalation: false
readOnlyRootFilesystem: true
capabilities:
  drop: [ALL]
{{- end -}}
