apiVersion: v1
kind: Service
metadata:
  name: slotwise-sentinel
spec:
  clusterIP: None
  # Peers must find each other by name in order to become ready.
  publishNotReadyAddresses: true
  selector: {app: slotwise-sentinel}
  ports:
    - {name: client, port: 26379}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: slotwise-sentinel
spec:
  serviceName: slotwise-sentinel
  replicas: 3
  podManagementPolicy: Parallel
  # Lets a restarted sentinel catch up before the next one goes.
  minReadySeconds: 15
  selector:
    matchLabels: {app: slotwise-sentinel}
  template:
    metadata:
      labels: {app: slotwise-sentinel}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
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
                matchLabels: {app: slotwise-sentinel}
      containers:
        - name: sentinel
          image: slotwise
          args: [slotwise-start, sentinel]
          env:
            - name: POD
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: NAMESPACE
              valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
            - name: SLOTWISE_HOSTNAME
              value: $(POD).slotwise-sentinel.$(NAMESPACE).svc
            - name: SLOTWISE_PASSWORD
              valueFrom: {secretKeyRef: {name: slotwise, key: password}}
          ports:
            - {name: client, containerPort: 26379}
          readinessProbe:
            exec: {command: [slotwise-ready, "26379"]}
            periodSeconds: 3
            timeoutSeconds: 5
          livenessProbe:
            tcpSocket: {port: client}
            initialDelaySeconds: 30
            failureThreshold: 6
          resources:
            requests: {cpu: 50m, memory: 64Mi}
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
          requests: {storage: 1Gi}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: slotwise-sentinel
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: slotwise-sentinel}
