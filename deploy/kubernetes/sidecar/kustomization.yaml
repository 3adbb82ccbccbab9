# The gateway in the backend's own pod.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../redis
  - deployment.yaml
  - services.yaml
  - disruption-budget.yaml
  - network-policy.yaml
# The name gets no hash, so a change is reloaded in place and does not restart the backend.
configMapGenerator:
  - name: valetgate
    files: [valetgate.yaml]
    options:
      disableNameSuffixHash: true
