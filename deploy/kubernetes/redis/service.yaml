apiVersion: v1
kind: Service
metadata:
  name: valetgate-redis
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: valetgate-redis
  ports:
    - name: redis
      port: 6379
      targetPort: redis
