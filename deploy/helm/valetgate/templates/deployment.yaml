apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "valetgate.name" . }}
spec:
  # The autoscaler owns the number of replicas.
  selector:
    matchLabels:
      {{- include "valetgate.selector" . | nindent 6 }}
  strategy:
    rollingUpdate:
      maxUnavailable: 0
      maxSurge: 1
  template:
    metadata:
      labels:
        {{- include "valetgate.selector" . | nindent 8 }}
        valetgate/gateway: "true"
      annotations:
        # Some keys act only after a restart, so a changed configuration rolls out new pods.
        checksum/config: {{ include "valetgate.config" . | sha256sum }}
        {{- if not (include "valetgate.hasOperator" .) }}
        prometheus.io/scrape: "true"
        prometheus.io/port: "9090"
        {{- end }}
    spec:
      terminationGracePeriodSeconds: {{ .Values.terminationGracePeriodSeconds }}
      automountServiceAccountToken: false
      enableServiceLinks: false
      {{- with .Values.image.pullSecrets }}
      imagePullSecrets:
        {{- range . }}
        - name: {{ quote . }}
        {{- end }}
      {{- end }}
      {{- with .Values.nodeSelector }}
      nodeSelector: {{ toJson . }}
      {{- end }}
      {{- with .Values.tolerations }}
      tolerations: {{ toJson . }}
      {{- end }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "valetgate.selector" . | nindent 14 }}
      containers:
        - name: valetgate
          {{- $repository := required "image.repository is required: no image is published, so push your own" .Values.image.repository }}
          image: {{ printf "%s:%s" $repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
          args: [serve]
          env:
            - name: VALETGATE_CONFIG  # also for commands under `kubectl exec`
              value: /etc/valetgate/valetgate.yaml
          ports:
            {{- if include "valetgate.forwards" . }}
            - name: http
              containerPort: 8080
            {{- end }}
            {{- if .Values.forwardAuth }}
            - name: http-auth
              containerPort: 9091
            {{- end }}
            - name: admin
              containerPort: 9090
          startupProbe:
            httpGet: { path: /healthz, port: admin }
            periodSeconds: 1
            failureThreshold: 30
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
            periodSeconds: 10
            timeoutSeconds: 3
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 5
            timeoutSeconds: 3  # longer than store.timeout
            failureThreshold: 4  # a short failover of Redis should not take every pod out
          resources: {{ toJson .Values.resources }}
          securityContext:
            {{- include "valetgate.containerSecurity" . | nindent 12 }}
          volumeMounts:
            - name: valetgate  # the whole volume: a subPath would never see an update
              mountPath: /etc/valetgate
              readOnly: true
            - name: valetgate-tmp  # where `import -` keeps its input while it checks it
              mountPath: /tmp
      volumes:
        - name: valetgate
          projected:
            defaultMode: 288  # 0440
            sources:
              - configMap:
                  name: {{ include "valetgate.name" . }}
              - secret:
                  name: {{ include "valetgate.secret" . | quote }}
                  items:
                    - { key: admin-token, path: admin-token }
                    - { key: encryption-key, path: encryption-key }
                    {{- if .Values.redis.bundled }}
                    - { key: redis-password, path: redis-password }
                    {{- end }}
              {{- if and .Values.redis.passwordSecret (not .Values.redis.bundled) }}
              - secret:
                  name: {{ quote .Values.redis.passwordSecret }}
                  items:
                    - { key: redis-password, path: redis-password }
              {{- end }}
              {{- range .Values.extraSecrets }}
              - secret:
                  name: {{ quote . }}
              {{- end }}
        - name: valetgate-tmp
          emptyDir:
            sizeLimit: 1Gi
