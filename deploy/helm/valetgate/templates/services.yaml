apiVersion: v1
kind: Service
metadata:
  name: {{ include "valetgate.name" . }}
spec:
  ipFamilyPolicy: PreferDualStack
  selector:
    {{- include "valetgate.selector" . | nindent 4 }}
  ports:
    {{- if include "valetgate.forwards" . }}
    - name: http
      port: 80
      targetPort: http
    {{- end }}
    {{- if .Values.forwardAuth }}
    - name: http-auth
      port: 9091
      targetPort: http-auth
    {{- end }}
---
# A Service of its own, so that making the first one a LoadBalancer cannot publish the admin port.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "valetgate.name" . }}-admin
  labels:
    {{- include "valetgate.selector" . | nindent 4 }}
    app.kubernetes.io/component: admin
spec:
  clusterIP: None
  selector:
    {{- include "valetgate.selector" . | nindent 4 }}
  ports:
    - name: admin
      port: 9090
      targetPort: admin
