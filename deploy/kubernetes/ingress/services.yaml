apiVersion: v1
kind: Service
metadata:
  name: valetgate
spec:
  ipFamilyPolicy: PreferDualStack
  selector:
    app.kubernetes.io/name: valetgate
  ports:
    - name: http
      port: 80
      targetPort: http
---
# A Service of its own, so that making the first one a LoadBalancer cannot publish the admin port.
apiVersion: v1
kind: Service
metadata:
  name: valetgate-admin
  labels:
    app.kubernetes.io/name: valetgate
    app.kubernetes.io/component: admin
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: valetgate
  ports:
    - name: admin
      port: 9090
      targetPort: admin
