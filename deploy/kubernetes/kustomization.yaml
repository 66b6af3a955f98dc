apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [nodes.yaml, sentinels.yaml, network-policy.yaml, create.yaml]
images:
  # Set this to where you pushed the image that deploy/Dockerfile builds.
  - name: slotwise
    newName: registry.example.com/slotwise
    newTag: latest
