# One Redis with a disk. Leave it out where you have a managed one, Sentinel or Cluster.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - statefulset.yaml
  - service.yaml
  - network-policy.yaml
