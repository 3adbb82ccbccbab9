# Replicas of the gateway between the cluster's ingress controller and a backend's Service.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../redis
  - deployment.yaml
  - services.yaml
  - ingress.yaml
  - disruption-budget.yaml
  - autoscaler.yaml
  - network-policies.yaml
# The name gets a hash, so a change is a rolling update, and a bad file stops at the first new pod.
configMapGenerator:
  - name: valetgate
    files: [valetgate.yaml]
