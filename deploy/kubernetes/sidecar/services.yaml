apiVersion: v1
kind: Service
metadata:
  name: api
spec:
  ipFamilyPolicy: PreferDualStack
  selector:
    app.kubernetes.io/name: api
  ports:
    - name: http
      port: 80
      targetPort: 8080
---
# A Service of its own, so that making the first one a LoadBalancer cannot publish the admin port.
apiVersion: v1
kind: Service
metadata:
  name: api-admin
  labels:
    app.kubernetes.io/name: valetgate
    app.kubernetes.io/component: admin
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: api
  ports:
    - name: admin
      port: 9090
      targetPort: 9090
