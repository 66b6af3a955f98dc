apiVersion: v1
kind: Service
metadata:
  name: slotwise-node
spec:
  clusterIP: None
  # Peers must find each other by name in order to become ready.
  publishNotReadyAddresses: true
  selector: {app: slotwise-node}
  ports:
    - {name: client, port: 6379}
    - {name: bus, port: 16379}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: slotwise-node
spec:
  serviceName: slotwise-node
  replicas: 6
  podManagementPolicy: Parallel
  # Lets the sentinels see a restarted node before the next one goes.
  minReadySeconds: 15
  selector:
    matchLabels: {app: slotwise-node}
  template:
    metadata:
      labels: {app: slotwise-node}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      affinity:
        podAntiAffinity:
          # One to a machine, since cluster-admin cannot tell from a pod's IP which machine it is on.
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {app: slotwise-node}
      containers:
        - name: node
          image: slotwise
          # A primary hands over to its replica before its pod goes.
          args: [slotwise-start, node, --shutdown-on-sigterm, failover]
          env:
            - name: POD
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: NAMESPACE
              valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
            - name: SLOTWISE_HOSTNAME
              value: $(POD).slotwise-node.$(NAMESPACE).svc
            - name: SLOTWISE_PASSWORD
              valueFrom: {secretKeyRef: {name: slotwise, key: password}}
            - {name: SLOTWISE_DURABILITY, value: async}
          ports:
            - {name: client, containerPort: 6379}
            - {name: bus, containerPort: 16379}
          readinessProbe:
            exec: {command: [slotwise-ready, "6379"]}
            periodSeconds: 3
            timeoutSeconds: 5
          livenessProbe:
            tcpSocket: {port: client}
            initialDelaySeconds: 30
            failureThreshold: 6
          resources:
            requests: {cpu: 500m, memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: tmp
          emptyDir: {medium: Memory, sizeLimit: 1Mi}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 8Gi}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: slotwise-node
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: slotwise-node}
