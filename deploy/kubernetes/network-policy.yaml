# The cluster bus has no password, so only the nodes may reach it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: slotwise-node
spec:
  podSelector:
    matchLabels: {app: slotwise-node}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: client}]
    - ports: [{port: bus}]
      from:
        - podSelector:
            matchLabels: {app: slotwise-node}
