# Forms the cluster. On a formed cluster it changes nothing.
apiVersion: batch/v1
kind: Job
metadata:
  name: slotwise-create
spec:
  backoffLimit: 5
  ttlSecondsAfterFinished: 3600
  template:
    spec:
      restartPolicy: OnFailure
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: create
          image: slotwise
          args: [cluster-admin, create, --replicas, "1", --wait, --timeout, "300"]
          env:
            - name: SLOTWISE_NODES
              value: >-
                slotwise-node-0.slotwise-node:6379
                slotwise-node-1.slotwise-node:6379
                slotwise-node-2.slotwise-node:6379
                slotwise-node-3.slotwise-node:6379
                slotwise-node-4.slotwise-node:6379
                slotwise-node-5.slotwise-node:6379
            - name: SLOTWISE_SENTINELS
              value: >-
                slotwise-sentinel-0.slotwise-sentinel:26379
                slotwise-sentinel-1.slotwise-sentinel:26379
                slotwise-sentinel-2.slotwise-sentinel:26379
            - name: SLOTWISE_PASSWORD
              valueFrom: {secretKeyRef: {name: slotwise, key: password}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
